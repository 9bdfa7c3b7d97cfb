"""One step of the equation: its dynamics, the schemes, and the events within a step.

This part turns states and standard normal noise into the states a time `dt` later. How that
noise is drawn and improved is the business of `_sampling`. In reading order:

- `diffusion/`: the term `b(t, x) dW`, with a class for each structure of `b`.
- `dynamics`: the equation in real Itô form, for one flat state vector.
- `manifold`: the equation constrained to a surface, and the retraction onto that surface.
- `schemes/`: explicit, exponential and implicit steps of one trajectory.
- `support/`: the step that stays in a box on whose faces the noise vanishes.
- `step`: `Step`, which applies a scheme to an ensemble and owns the step's random streams.
- `events/`: the boundaries and jumps that paths meet during a step.
- `thresholds/`: the derivatives that autodiff misses where a drift, a measure or an update
  is not smooth.
"""
