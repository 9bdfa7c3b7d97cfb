"""Projections: small moves of an ensemble that give observables their target means.

In reading order:

- `shift`: `project`, which shifts the noise of a step or of a start, and its derivative.
- `spaces`: the means, Gram matrices and gradients of the constraint functions.
- `screening`: which constraints are attempted, and on which targets.
- `newton`: Broyden's method for the multipliers of the shift.
- `least_move`: the paper's iteration for the static problem, which moves the points
  themselves.
"""
