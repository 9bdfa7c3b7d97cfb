"""Sampling: where the noise of an ensemble comes from, and how it is improved.

A step draws standard normal noise from a source. Constraints then shift that noise
slightly, so that it cancels the sampling error that chosen functions of the state can see.
This part provides the mechanisms, and `_run/plan` chooses among them. In reading order:

- `methods`: the options that users pass as `method`.
- `sources/`: pseudo-random, ranked and quasi-random noise.
- `dense/`: constraints on a few observables, and their target means.
- `projection/`: the iteration that finds the shift that meets dense constraints.
- `wide/`: constraints in many dimensions, which least squares meet in closed form.
- `splitting/`: weighted paths that are copied and merged, for rare events.
- `start`: the initial ensemble, moved to the exact means of its distribution.
- `safeguards`: every test by which a constraint is given up, with its limit and reason.
- `gates`: whether a derivative passes through the shift.
"""
