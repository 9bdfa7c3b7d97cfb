"""The setup of a run: from the arguments of `solve` to a checked `Problem`.

In reading order:

- `problem`: `Problem`, the pytree of all that defines one ensemble.
- `arguments`: `make_problem`, which checks the arguments and fills in the defaults.
- `fields`: the mean field at some states, and the problem with a field bound into it.
- `origin`: times counted from a late start, so that they keep their precision.
- `pulses`: breakpoints for pulses in time that the steps would miss.
"""
