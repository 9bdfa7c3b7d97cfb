"""Running one problem: from the arguments of `solve` to the means of its ensembles.

This part chooses among the schemes of `_step` and the noise sources and constraints of
`_sampling`, and runs them over a time grid. In reading order:

- `setup/`: checks the user's arguments, and freezes them as a `Problem`.
- `plan/`: chooses the scheme, the noise source and the constraints of a problem.
- `loop/`: runs a plan, either inside of a JAX trace or in compiled blocks from Python.
- `outcomes`: `RESULTS`, and how a failed run raises an exception.
"""
