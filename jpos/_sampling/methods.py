"""The argument `method`. The plan turns each into a noise source and constraints."""

from typing import Literal

import equinox as eqx

from jpos._base import checks


class AbstractMethod(eqx.Module):
    """How the trajectories of an ensemble take a step together."""


class Independent(AbstractMethod):
    """Plain Monte Carlo: nothing is optimized, and `observables` is ignored."""


class Sobol(AbstractMethod):
    """Randomised quasi-Monte Carlo: scrambled Sobol points drive the start and the noise.

    The coarse shape of each Brownian path, and its first few jumps, take the first
    coordinates. Nothing is constrained, so there is no ensemble bias, and `observables` is
    ignored. Replicas give the error. Any `num_samples` works, and a power of two is best.
    """


class Combined(AbstractMethod):
    """Take a step, then move it until the observables have their ideal means.

    Attributes:
        targets: Where the ideal means come from. `"cubature"` averages the scheme's own
            step over the noise, which is right for any equation and observable.
            `"generator"` expands them by Itô's formula to the order of the scheme; with
            `Euler` these are the paper's targets. They have no step error in a smooth
            steady state, but can be far off elsewhere, and nothing checks them.
            `"auto"` takes the scheme's mean, and the generator's in those steps where
            the two are too close for the difference to do harm.
    """

    targets: Literal["auto", "generator", "cubature"] = eqx.field(
        static=True, default="auto", kw_only=True
    )

    def __check_init__(self) -> None:
        checks.choice("targets", self.targets, ("auto", "generator", "cubature"))


class Individual(AbstractMethod):
    """Optimize the noise, then take a step with it.

    For each observable, the terms of first and of second order in the noise are each
    given their ideal mean. Every trajectory stays an exact step of the scheme, and
    the step error is the scheme's. Sampling error of relative order `dt` remains.
    """


class Extrapolable(Combined):
    """`Combined` for `estimate`. Its targets are the scheme's own, so that the step error
    is too, and it has either ranks or constraints."""
