"""Bounds on the error of a mean, and the search that meets a tolerance.

The total error has three sources: the sampling error, the step error (the weak error of the
scheme), and the ensemble bias, which arises because constraints couple the paths. `solve`
bounds all three for the sizes that it is given, and `estimate` chooses the sizes that bring
them below a tolerance. Both run ensembles on several grids along one Brownian path, and
compare them.

What both use, in reading order:

- `runs`: runs one ensemble on one grid, and records what the bounds need.
- `account`: turns such records into 95% bounds, and adds the bounds up.
- `roughness`: detects kinks, jumps and narrow features that the steps pass over.
- `reach`: sizes a value of the measure that no path has had.
- `dormant`: finds such a value behind a switch of the equation that no path has passed.
- `unseen`: allows for a switch that no path has flipped.
- `rare_jumps`: allows for jumps that are too rare for an ensemble to show.
- `stalled`: allows for what a stiff scheme loses of a fast mode on every grid.
- `aftermath`: follows a disturbed path to the end of the run, for the last three.
- `tails`: allows for routes to a rare event that split paths have missed.
- `faces`: allows for a measure that varies sharply beside a face of the support.

The `total_error` of `solve`:

- `pairs`: pairs the solve's grid with a finer or a coarser grid.
- `comparison`: runs smaller ensembles on both grids.
- `total`: computes the bound from those runs.

The rest:

- `audit/`: tests a finished run for errors that no error bar would show.
- `search/`: the adaptive multilevel Monte Carlo of `estimate`.
- `replenishing`: the runs of that search in which moving paths replace stopped ones.
- `steady/`: what `estimate` adds to that search for a steady state.
- `sizes`: `optimal_sizes`, the paper's split of the work between steps and samples.
"""
