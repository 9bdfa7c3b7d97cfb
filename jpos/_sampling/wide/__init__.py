"""Sources, which draw the noise of a step, and transforms, which improve it.

The sampling error of a step is mostly the ensemble's mean of `Z(x) . noise` and of
`H(x) : (noise noise - 1)`, where `Z` and `H` are the slope and the curvature of what is
measured in the end. They are unknown, so each stage of the wide constraints removes these
terms, in closed form, for all `Z` and `H` in a family of its own.
"""
