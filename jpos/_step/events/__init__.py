"""Boundaries and jumps within one step, and the derivatives of their probabilities.

A step runs the jumps of its first half, the scheme, the boundary, and the jumps of its
second half. The paths are ranked, so that neighbours get their share of each outcome.

The step as a whole:

- `history`: what an ensemble with events carries from step to step.
- `events`: the order of a step's events, and the ranking of the paths.

Boundaries:

- `domain`: the interface of a boundary, for one path.
- `bridge`: formulas for a Brownian bridge near a flat wall.
- `reflecting`: a box that reflects paths.
- `absorbing`: walls that stop paths.
- `landing`: Newton's method for a point on a wall.
- `touching`: the first wall that a path touches in a step, with the time and the state.
- `resetting`: walls at which a path takes a new state and goes on.
- `enclosed`: absorbing or resetting walls inside a reflecting box.
- `stopping`: the selection of the paths that stop, over the whole ensemble.

Jumps:

- `channels`: the rates, marks and changes of all kinds of jump.
- `gillespie`: Gillespie's algorithm, with the state at rest between jumps.
- `flow`: the same algorithm along a linear part or a stiff drift.

Derivatives:

- `weights`: the likelihood-ratio weights of jumps and stops.
- `steering`: a discrete Bismut formula, which lowers the variance of the stops' weights.
"""
