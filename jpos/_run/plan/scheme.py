"""The scheme that takes the steps, and how it is vectorised over the trajectories."""

from dataclasses import replace

import jax

from jpos._base.ensemble import MAX_UNROLLED_STATE, each
from jpos._problem.linear import LinearPart
from jpos._run.setup.problem import Problem
from jpos._step.diffusion.kinds import Constant, Dense
from jpos._step.dynamics import Dynamics
from jpos._step.schemes.base import AbstractScheme
from jpos._step.schemes.covariance import (
    ByFactors,
    ByRoot,
    ByRootWithAverage,
    ExactAtOrigin,
)
from jpos._step.schemes.explicit import Euler, WeakOrder2
from jpos._step.schemes.exponential import Exponential, ExponentialEuler
from jpos._step.support.box import Support
from jpos._step.support.step import Supported
from jpos._trace.batching import Batching, each_in_place, each_in_rows

from .equation import Equation

_WITH_LINEAR_PART = {Euler: ExponentialEuler, WeakOrder2: Exponential}
# The most real components for which diagonal rates are treated as a matrix, to give mixed
# noise its exact covariance.
_MAX_DENSE = 64


def fitted(problem: Problem, equation: Equation) -> tuple[AbstractScheme, Dynamics]:
    """Return the scheme for this equation, and the equation with the noises that it draws.

    If the equation has a linear part, an explicit scheme gives way to the exponential
    scheme of the same order. That scheme may draw a noise for each component in place of
    the Wiener increments. If the equation has a support, the scheme is `Supported`.
    """
    scheme = problem.scheme
    dynamics, diffusion = equation.dynamics, equation.dynamics.diffusion
    scheme.check(dynamics)
    if (support := support_of(problem)) is not None:
        return Supported(support, scheme.order), dynamics
    if (linear := dynamics.linear) is None or scheme.is_implicit:
        return scheme, dynamics
    (kind,) = (new for old, new in _WITH_LINEAR_PART.items() if isinstance(scheme, old))
    averages = _averages(problem, equation, linear)
    passage = _passage(linear, equation, problem.sde.boundary is not None, averages)
    layout = dynamics.layout
    is_constant = equation.is_additive and not equation.diffusion.uses_time
    if not passage.uses_weights:
        # The linear part spreads each Wiener process over all components, and the root of
        # the covariance holds the diffusion.
        redrawn = Constant.of(Dense(layout, layout.size, lambda t, x: []))
        dynamics = replace(dynamics, diffusion=redrawn)
    mode_noise = diffusion.noise_layout if linear.has_grid else None
    is_steady = is_constant or not equation.uses_time
    return kind(passage, is_steady, mode_noise, averages), dynamics


def support_of(problem: Problem) -> Support | None:
    """Return the equation's support, if it has one, and refuse what cannot go with that."""
    sde = problem.sde
    if sde.support is None:
        return None
    if any(problem.layout.is_complex):
        raise ValueError(
            "`support` needs a real state. Write the real and the imaginary part as "
            "components of their own."
        )
    if not resolves_motion(problem) or sde.manifold is not None:
        raise ValueError(
            "`support` cannot go with `linear`, `Implicit` or `manifold`: its steps are "
            "explicit, and move along the noise. Move `linear` into `drift`, and leave "
            "`scheme` and `manifold` out."
        )
    return Support.of(sde.support, problem.layout)


def _averages(problem: Problem, equation: Equation, linear: LinearPart) -> bool:
    """Return whether the drift must see fast components by their average over a step.

    That is so if the drift of one component may depend on a faster one. With a boundary all
    components are slow, and the drift of a field acts on all its modes alike.
    """
    has_one_rate = sum(block.values.size for block in linear.blocks) == 1
    is_corrected = problem.sde.calculus == "stratonovich" and not equation.is_additive
    may_differ = not (has_one_rate or linear.has_grid or problem.sde.boundary)
    return may_differ and (equation.drift.uses_state or is_corrected)


def _passage(
    linear: LinearPart, equation: Equation, keeps_noises: bool, averages: bool
) -> ByFactors:
    """Choose how the noise passes through the linear part.

    A factor for each mode is exact if the modes have noises of their own. Factors also
    serve, inexactly, on a grid and for many diagonal rates, where matrices would cost too
    much. Otherwise additive noise is drawn from the root of its exact covariance, and other
    noise is corrected at the origin. A step that `keeps_noises`, because a boundary needs
    the equation's own diffusion, uses that correction for additive noise too.
    """
    diffusion, layout = equation.dynamics.diffusion, linear.layout
    noise = diffusion.noise_layout
    has_noise_by_mode = noise is not None and (
        all(noise.is_complex) or not linear.has_complex_rates
    )
    if has_noise_by_mode and not linear.has_matrix:
        # On a grid, the modes have noises of their own only if all points have the same.
        leaves = jax.eval_shape(diffusion.coefficients, *layout.example())
        is_uneven = linear.has_grid and any(leaf.ndim for leaf in leaves)
        return ByFactors(linear, diffusion, is_exact=not is_uneven)
    if linear.has_grid or not (linear.has_matrix or layout.size <= _MAX_DENSE):
        return ByFactors(linear, diffusion, is_exact=False)
    if equation.is_additive and not keeps_noises:
        return (ByRootWithAverage if averages else ByRoot)(linear, diffusion, is_exact=True)
    return ExactAtOrigin(linear, diffusion, is_exact=False)


def resolves_motion(problem: Problem) -> bool:
    """Return whether the steps are short against all motion of the equation.

    An expansion of the drift and the diffusion can then stand in for a step. That never
    holds for a stiff scheme.
    """
    return problem.sde.linear is None and not problem.scheme.is_implicit


def grid_of(dynamics: Dynamics) -> LinearPart | None:
    """Return the linear part if it acts on the modes of a grid, and otherwise `None`."""
    linear = dynamics.linear
    return linear if linear is not None and linear.has_grid else None


def batching_for(dynamics: Dynamics, scheme: AbstractScheme) -> Batching:
    """Choose how a function of one path is vectorised: for a field, or by its size."""
    if grid_of(dynamics) is not None:
        return each_in_rows
    is_long = dynamics.layout.size > MAX_UNROLLED_STATE or isinstance(scheme, Supported)
    return each_in_place if is_long else each
