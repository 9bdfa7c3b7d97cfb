"""Steps that stay inside an equation's `support`, a box on whose faces the noise vanishes.

A normal increment overshoots such a face, and clipping it there adds a drift that converges
very slowly. These steps have the right mean and covariance instead, however near the face.

- `box`: `Support`, the box and the geometry of its faces.
- `quadratic`: a map from a normal number to a nonnegative one with a given variance.
- `step`: the step, which splits the drift from the noise, and the noises from each other.
"""
