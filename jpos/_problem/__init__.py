"""What the user states: the equation, its start, its events and what to observe.

The public classes, which check their arguments:

- `sde`: the equation.
- `initial`, `correlated`: initial distributions.
- `boundaries`, `jumps`, `updates`: events at walls, at random times and at known times.
- `grid`: grids for fields, and operators that are diagonal in their modes.
- `observables`: the families of functions whose means are constrained.
- `histogram`: a measure whose mean is a probability density.

The forms in which the later parts use the problem:

- `modes`: Fourier, sine and cosine transforms on a grid.
- `linear`: the linear part of the drift, as an operator on flat states.
- `timeline`: the steps, split at save times, breakpoints and updates.
- `mean_field`: coefficients with the ensemble's mean field bound into them.
- `shapes`: checks that the output of a user's function fits the state.
- `snapshots`: the user's functions, traced as functions of the time and the flat state.
"""
