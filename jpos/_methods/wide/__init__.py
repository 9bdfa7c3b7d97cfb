"""Wide constraints: thousands at once, met in closed form before the step.

The sampling error of a step is mostly the ensemble's mean of `Z(x) . noise` and of
`H(x) : (noise noise - 1)`, where `Z` and `H` are the slope and the curvature of what is
measured in the end. They are unknown, so each stage removes these terms for all `Z` and
`H` in a family of its own.
"""
