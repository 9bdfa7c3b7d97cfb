"""Independent values for one-dimensional equations, from the backward equation."""

import numpy as np
import scipy.interpolate
import scipy.linalg


def expectation(drift, diffusion, measure, *, t1, mean, std, bounds, size=160):
    """E[measure(X_t1)] from a normal start, by Chebyshev collocation.

    The walls at `bounds` reflect, and must lie where the density is negligible.
    """
    low, high = bounds
    index = np.arange(size + 1)
    x = low + (high - low) * (1 + np.cos(np.pi * index / size)) / 2
    weights = (-1.0) ** index * np.where((index == 0) | (index == size), 2, 1)
    first = np.outer(weights, 1 / weights) / (x[:, None] - x[None] + np.eye(size + 1))
    first -= np.diag(first.sum(axis=1))
    generator = drift(x)[:, None] * first
    generator += (diffusion(x) ** 2 / 2 + 0 * x)[:, None] * (first @ first)

    # The two end values follow from the others, through a zero slope at the walls.
    ends = [0, size]
    extend = np.eye(size + 1)[:, 1:-1]
    extend[ends] = -np.linalg.solve(first[np.ix_(ends, ends)], first[ends, 1:-1])
    u = extend @ scipy.linalg.expm(t1 * generator[1:-1] @ extend) @ measure(x[1:-1])

    nodes = np.linspace(-8, 8, 401)
    density = np.exp(-(nodes**2) / 2)
    starts = np.clip(mean + std * nodes, low, high)
    values = scipy.interpolate.BarycentricInterpolator(x, u, wi=1 / weights)(starts)
    return float(values @ density / density.sum())
