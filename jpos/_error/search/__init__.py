"""The adaptive multilevel Monte Carlo search behind `estimate`.

The value is a sum of *terms*: the mean on a coarse grid, and the differences between ever
finer grids. The search works in rounds. Each round samples some terms, bounds the errors,
and forecasts which grids, methods and numbers of ensembles will reach the tolerance
soonest. Choices rest on a model of the cost, not on timings, so a key gives the same result
unless the time limit is reached.

Before the first round:

- `goal`: the tolerance and the time limit.
- `checks`: what the states of a pilot run show about the equation.
- `split_times`: finds the times at which a coefficient turns or switches.
- `schedule`: the grid of each level, through those times.

Sampling the terms:

- `sampler`: runs ensembles of one method and size for any term.
- `tally`: accumulates the ensembles of one term.
- `levels`: combines the tallies into the value and its errors.

Deciding what to sample next:

- `methods`: the samplers that could be compiled, their ensemble sizes, and what they cost.
- `allocation`: the cheapest numbers of samples that meet a bound on the noise.
- `forecast`: the quickest plan over all levels and samplers.
- `search`: the loop over the rounds.
- `reasons`: how the search ended, and a remedy if it gave up.
"""
