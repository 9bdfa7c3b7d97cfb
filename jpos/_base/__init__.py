"""Numerical and JAX utilities that know nothing about stochastic equations.

Arrays and ensembles:

- `types`: aliases for the shapes of arrays.
- `state`: a pytree state as one vector of real coordinates.
- `ensemble`: means and other reductions over trajectories, on one device or many.
- `scaling`: centring and scaling that make values independent of their units.
- `diagnostics`: the record of a projection, and the reasons to drop a constraint.
- `linalg`: orthonormalisation from a Gram matrix, and other small linear algebra.
- `random/`: random numbers addressed by trajectory, independent or quasi-random.

Working with JAX:

- `xla`: control over fusion and the number of kernels.
- `closures`: helpers for custom derivative rules.
- `loops`: differentiable loops whose length depends on the data.
- `programs`: the bounded cache of compiled programs.
- `host`: code that runs under JAX in a trace, and under NumPy outside.
- `promotion`, `sharding`: independence from the user's dtype promotion and meshes.

Validation:

- `checks`: checks and conversions of the user's arguments.
- `memory`: the refusal of sizes that cannot fit in memory.
"""
