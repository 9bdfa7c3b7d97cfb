"""The paper's individual method: shift the noise, then take the step with it.

For each observable `o` and the increment `v` that the noise gives a path, the mean of
`v . grad o` becomes zero, and that of `v v : grad grad o` its expectation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpos._base.ensemble import MAX_ROWS, Rows, each
from jpos._base.state import Noise, Noises, State
from jpos._base.types import Vector
from jpos._problem.observables import Features
from jpos._sampling.gates import Gate, Shifted, opened
from jpos._sampling.projection.screening import Targets
from jpos._sampling.projection.shift import project
from jpos._sampling.projection.spaces import Linear, Monomials, Space
from jpos._sampling.safeguards import Safeguards
from jpos._step.step import Step, Taken
from jpos._trace.autodiff import along

from .basis import Basis

_Increment = Callable[[State, Noise], State]


@dataclass(frozen=True)
class ShiftNoise:
    """The projection of the individual method, which shifts the noise before the step.

    Attributes:
        basis: The observables.
        gate: Decides whether derivatives pass through the shift.
    """

    basis: Basis
    gate: Gate = opened

    def __call__(self, step: Step, noise: Noises) -> Taken:
        dynamics, ensemble, basis = step.dynamics, step.ensemble, self.basis

        def increment(x: State, noise: Noise) -> State:
            return step.increment(x)(noise)

        # The increment gives the ensemble a width even at a point start.
        widened = step.states + each(increment)(step.states, noise)

        def projected() -> Shifted:
            constraints = basis.fit(step.t + step.dt, widened, ensemble, step.states)
            if basis.affine == (True,):
                terms = _power_terms(step, constraints.features, basis.count, increment)
            else:
                terms = _general_terms(step, constraints.values, increment)
            fragile = basis.fragile(step.states, ensemble)
            return project(
                terms.space,
                lambda shift, data: terms.features(data[0], data[1] + shift),
                (step.states, noise),
                dynamics.num_noises,
                Targets(terms.targets),
                Safeguards(fragile=None if fragile is None else fragile[terms.owners]),
                ensemble,
                terms.affine,
            )

        shift, diagnostics = self.gate(projected, widened, ensemble)
        return Taken(*step.take_compensated(noise + shift), diagnostics)


class _Terms(NamedTuple):
    """The terms of first and second order in the noise that are constrained.

    Attributes:
        space: The terms as functions of the features.
        features: Maps a state and its noise to the features.
        targets: The ideal mean of each term.
        owners: The index of the observable that each term belongs to.
        affine: Which features are affine in the noise.
    """

    space: Space
    features: Callable[[State, Noise], Rows]
    targets: Vector
    owners: np.ndarray
    affine: tuple[bool, ...] = ()


def _general_terms(step: Step, values: Features, increment: _Increment) -> _Terms:
    """Return the terms `v . grad o` and `v v : grad grad o` of each observable `o`."""

    def trace(x: State) -> Rows:
        return step.dynamics.diffusion.sum_over_noises(
            lambda u: along(values, x, increment(x, u))[1]
        )

    second = step.ensemble.means(each(trace)(step.states))
    return _Terms(
        Linear(),
        lambda x, noise: _interleave(*along(values, x, increment(x, noise))),
        jnp.asarray(_interleave(jnp.zeros_like(second), second)),
        np.repeat(np.arange(len(second)), 2),
    )


def _power_terms(
    step: Step, feature: Features, degree: int, increment: _Increment
) -> _Terms:
    """Return the terms for the powers of one affine feature `z`, up to `degree`.

    With `v` the increment of `z`, the terms are the monomials `z**j v` and `z**j v**2`.
    """

    def features(x: State, noise: Noise) -> Rows:
        (z,), (v,) = jax.jvp(feature, (x,), (increment(x, noise),))
        return z, v

    def ideal(x: State) -> Rows:
        variance = step.dynamics.diffusion.sum_over_noises(lambda u: features(x, u)[1] ** 2)
        return tuple(feature(x)[0] ** j * variance for j in range(degree))

    pairs = [(m - n, n) for m in range(1, degree + 1) for n in (1, 2) if n <= m]
    second = step.ensemble.means(each(ideal)(step.states))
    targets = jnp.stack([second[j] * (n - 1) for j, n in pairs])
    space = Monomials(tuple((0,) * j + (1,) * n for j, n in pairs), fixed=(0,))
    owners = np.array([j + n - 1 for j, n in pairs])
    return _Terms(space, features, targets, owners, (False, True))


def _interleave(first: Rows, second: Rows) -> Rows:
    """Interleave the two terms of each observable, so that they are dropped together."""
    if isinstance(first, tuple) and 2 * len(first) <= MAX_ROWS:
        return tuple(row for pair in zip(first, second, strict=True) for row in pair)
    return jnp.stack([jnp.asarray(first), jnp.asarray(second)], axis=1).ravel()
