"""The adaptive multilevel Monte Carlo search behind `estimate`.

The value is a weighted sum of *terms*, each a mean on one grid or a difference between two
grids. The search works in rounds. Each round samples some terms and bounds the errors. The
next round then refines the grids, climbs the ladder of methods, or adds samples by Giles's
rule. Choices rest on counted work, not on timings, so a key gives the same result unless
the time limit is reached.

Before the first round:

- `goal`: the tolerance and the time limit.
- `pilot`: the first run, which chooses the grids.
- `checks`: what the states of that run show about the equation.
- `split_times`: finds the times at which a coefficient turns or switches.
- `schedule`: the grid of each level, through those times.

Sampling the terms:

- `terms`, `context`: what a sampler is asked for, and what all samplers share.
- `sampler`: runs ensembles of one method and size for any term.
- `points`: makes the Sobol points of those ensembles.
- `tally`: accumulates the ensembles of one term.
- `design`: the two ways to make a value of terms.
- `levels`: combines the tallies of a design into the value and its errors.

Deciding what to sample next:

- `ladder`: the methods in the order in which they are tried, and their ensemble sizes.
- `scouting`: a rough run that shows how the ladder should begin.
- `rarity`: the test of whether an event is so rare that paths must be split.
- `allocation`: Giles's numbers of samples, which meet a bound on the noise with least work.
- `forecast`: the work that a design still needs to reach the tolerance.
- `search`: the loop over the rounds.
- `reasons`: how the search ended, and a remedy if it gave up.
"""
