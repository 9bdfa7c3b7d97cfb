"""Random numbers addressed by trajectory, so that they are the same on any device mesh.

A *word* is a `uint32` of uniform random bits, and a *stream* is a Threefry key.

- `streams`: independent words, and their conversion to common distributions.
- `sobol`: words that are the coordinates of scrambled Sobol points.
- `strata`: Array-RQMC, which gives each trajectory the Sobol point of its rank.
- `ranks`: the ranking of trajectories along a Z-order curve.
"""
