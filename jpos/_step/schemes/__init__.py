"""The schemes, each of which takes one time step of one trajectory.

- `base`: `AbstractScheme`, the interface.
- `explicit`: `Euler` and `WeakOrder2`.

For an equation with a linear part, which is propagated exactly:

- `exponential`: the exponential integrators that stand in for the explicit schemes.
- `weights`: the functions of `L dt` that multiply the state, the drift and the noise.
- `matrices`: those functions for a matrix, by scaling and squaring.
- `covariance`: the exact covariance of noise that the linear part mixes.
- `averaging`: the drift's view of modes that decay within a step.
- `rotation`: the driven part of the state, which does not turn with imaginary rates.

For a stiff drift that is not linear:

- `implicit`: `Implicit`, a corrected backward Euler step.
- `backward`: the Newton iteration that solves the backward step.
- `spectrum`: the sizes of eigenvalues, to detect modes that grow too fast.
"""
