"""The equation in the real Itô form that the solver uses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import _checks
from .._ensemble.sums import MAX_UNROLLED_NOISES, MAX_UNROLLED_STATE, add, matmul
from .linear import LinearPart
from .mixing import separated
from .reach import depends_on_own
from .sde import SDE
from .shapes import like_state
from .state import Layout, State, Time, UserFunction
from .structure import can_trace
from .tracing import Traced, trace

Noise = Float[Array, " noises"]
Diffusion = list[Array]
Member = Callable[[Noise], Array]
# The earliest and the latest time that the coefficients are evaluated at.
Window = tuple[Time, Time]


@dataclass(frozen=True)
class Dynamics:
    """An Itô equation for one real vector, driven by `num_noises` real processes.

    The flags are what a trace proves. They may save work or variance, but a step must have
    the same law if one is missed.

    Attributes:
        additive: Whether the diffusion ignores the state.
        steady_noise: Whether it ignores the time too.
        quartic: Whether both coefficients ignore the time, and are polynomials of degree up
            to four in the state.
        affine: Whether the noise is additive and the drift affine in the state.
        local: Whether each row of the diffusion depends on no component but its own.
        kinkless: Whether no coefficient is known to have a kink, or to lack a derivative.
        drift: All of it but the `linear` part.
        diffusion: In the compact form of its noise kind, which only `apply` can read.
        mixing: If there is one, the diffusion holds only a factor for each of its rows.
    """

    layout: Layout
    noise: str
    num_noises: int
    additive: bool
    steady_noise: bool
    quartic: bool
    affine: bool
    local: bool
    kinkless: bool
    uses_time: bool
    drift: Callable[[Time, State], State]
    diffusion: Callable[[Time, State], Diffusion]
    mixing: Float[Array, "dim noises"] | None = None
    linear: LinearPart | None = None

    def whole_drift(self, t: Time, x: State) -> State:
        drift = self.drift(t, x)
        return drift if self.linear is None else drift + self.linear(x)

    def apply(self, diffusion: Diffusion, noise: Noise) -> State:
        """The increment `b dW` of the state for the increment `dW` of the noise."""
        if self.mixing is not None:
            return diffusion[0] * matmul(self.mixing, noise)
        if self.noise == "scalar":
            return self.layout.flatten([leaf * noise[0] for leaf in diffusion])
        if self.noise == "matrix":
            contract = _product if self.additive else _contract
            return self.layout.flatten([contract(leaf, noise) for leaf in diffusion])
        parts = self.noise_layout.unflatten(noise)
        return self.layout.flatten(jax.tree.map(jnp.multiply, diffusion, parts))

    @property
    def noise_layout(self) -> Layout:
        shapes = self.layout.shapes
        structure = jax.tree.structure([0] * len(shapes))
        is_complex = (self.noise == "complex",) * len(shapes)
        return Layout(structure, shapes, is_complex, self.layout.dtype)

    @property
    def has_long_state(self) -> bool:
        """Whether there are too many components to fuse a whole step into one loop."""
        return self.layout.size > MAX_UNROLLED_STATE

    @property
    def has_grid(self) -> bool:
        return self.linear is not None and self.linear.has_grid

    @property
    def has_noise_by_mode(self) -> bool:
        """Whether each noise belongs to a mode of a grid, and not to a point."""
        return self.has_grid and self.noise in ("diagonal", "complex")

    @property
    def has_many_columns(self) -> bool:
        """Whether the diffusion is a real matrix with too many to take one by one."""
        is_real_matrix = self.noise == "matrix" and not any(self.layout.is_complex)
        return is_real_matrix and self.num_noises > MAX_UNROLLED_NOISES

    @property
    def has_local_rows(self) -> bool:
        return self.local and self.has_many_columns

    def as_matrix(self, diffusion: Diffusion) -> Float[Array, "dim noises"]:
        """A real diffusion of the kind `"matrix"`, without `mixing`, as one array."""
        return jnp.concatenate([leaf.reshape(-1, self.num_noises) for leaf in diffusion])

    def row_products(self, left: Diffusion, right: Diffusion) -> State:
        """The inner product of each row of one real matrix with that of another."""
        if self.mixing is not None:
            return left[0] * right[0] * jnp.sum(self.mixing**2, axis=1)
        return jnp.sum(self.as_matrix(left) * self.as_matrix(right), axis=1)

    @property
    def num_groups(self) -> int:
        """Into how many groups the noises fall, such that no two in a group meet at any
        row of the diffusion."""
        sitewise = {"diagonal": 1, "complex": 2} if self.local else {}
        return sitewise.get(self.noise, self.num_noises)

    def sum_over_groups(self, function: Callable[[Noise, Member], State]) -> State:
        """Add up `function(members, member)` over the groups of noises.

        `members` is one on the group and zero elsewhere. `member(noise)` holds, for each
        noise, the value of the one in the group that can change its amplitude.
        """
        if self.num_groups == self.num_noises:
            return self.sum_over_noises(lambda u: function(u, lambda v: jnp.sum(u * v)))
        layout = self.noise_layout
        if self.noise == "diagonal":
            return function(jnp.ones(self.num_noises, layout.dtype), lambda noise: noise)

        def group(unit: complex, part: Callable[[Array], Array]) -> State:
            def member(noise: Noise) -> Noise:
                parts = map(part, layout.unflatten(noise))
                return layout.flatten([jax.lax.complex(p, p) for p in parts])

            return function(layout.flatten([unit] * len(layout.shapes)), member)

        return group(1 + 0j, jnp.real) + group(1j, jnp.imag)

    def within(self, window: Window | None) -> "Dynamics":
        """These dynamics, with any time outside `window` moved to its nearer end."""
        if window is None or not self.uses_time:
            return self
        return replace(
            self,
            drift=lambda t, x: self.drift(inside(window, t), x),
            diffusion=lambda t, x: self.diffusion(inside(window, t), x),
        )

    def kick(self, t: Time, dt: Time, x: State) -> Callable[[Noise], State]:
        """What standard normal noise adds to `x` in the time `dt`, to first order."""
        diffusion = self.diffusion(t, x)
        return lambda noise: self.apply(diffusion, jnp.sqrt(dt) * noise)

    def sum_over_noises(self, function: Callable[[Noise], PyTree]) -> PyTree:
        """Add up `function(unit)` over the unit vectors of the noise."""
        count, dtype = self.num_noises, self.layout.dtype
        if count <= MAX_UNROLLED_NOISES:
            # Under `jit`, one trace serves for all.
            once = jax.jit(function) if count > 1 else function
            terms = map(once, jnp.eye(count, dtype=dtype))
            return jax.tree.map(lambda *leaves: add(leaves), *terms)

        def term(index: Any) -> PyTree:
            return function(jax.nn.one_hot(index, count, dtype=dtype))

        def accumulate(total: PyTree, index: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, term(index)), None

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))
        return jax.lax.scan(accumulate, zero, jnp.arange(count))[0]


def inside(window: Window | None, t: Time) -> Time:
    """`t`, or the nearer end of `window`. The move is one of rounding, so derivatives by
    the time do not see it."""
    fixed = jax.lax.stop_gradient(t)
    return t if window is None else jnp.clip(fixed, *window) + (t - fixed)


def _product(matrix: Array, noise: Noise) -> Array:
    """`_contract` as one matrix product for all trajectories, which share the matrix."""
    if len(noise) <= MAX_UNROLLED_NOISES:
        return _contract(matrix, noise)
    return matmul(matrix, noise.astype(matrix.dtype))


def _contract(matrix: Array, noise: Noise) -> Array:
    if len(noise) <= MAX_UNROLLED_NOISES:
        return add(matrix[..., j] * noise[j] for j in range(len(noise)))
    return jnp.sum(matrix * jnp.broadcast_to(noise, matrix.shape), axis=-1)


def make_dynamics(sde: SDE, layout: Layout, args: PyTree) -> Dynamics:
    """Check the equation against the state's layout and put it in real Itô form."""
    if sde.noise == "complex":
        layout = layout.widened([True] * len(layout.shapes))
    linear = None if sde.linear is None else LinearPart.of(sde.linear, layout)
    layout = layout if linear is None else linear.layout

    def traced(name: str, function: UserFunction, is_matrix: bool) -> Any:
        def leaves(t: Time, x: State) -> list[Array]:
            value = _checks.call(name, function, t, layout.unflatten(x), args)
            return like_state(name, value, layout, is_matrix)

        return trace(leaves, *layout.example())

    drift = traced("drift", sde.drift, False)
    diffusion = traced("diffusion", sde.diffusion, sde.noise == "matrix")
    outputs = zip(drift.output, diffusion.output, strict=True)
    wider = layout.widened([a.dtype.kind == "c" or b.dtype.kind == "c" for a, b in outputs])
    if wider != layout:
        return make_dynamics(sde, wider, args)

    components = sum(math.prod(shape) for shape in layout.shapes)
    if sde.noise == "matrix":
        num_noises = diffusion.output[0].shape[-1]
    else:
        num_noises = {"diagonal": components, "scalar": 1, "complex": 2 * components}[
            sde.noise
        ]
    dynamics = Dynamics(
        layout,
        sde.noise,
        num_noises,
        additive=not diffusion.structure.uses_state,
        steady_noise=not (diffusion.structure.uses_state or diffusion.structure.uses_time),
        quartic=all(
            f.structure.degree <= 4 and not f.structure.uses_time
            for f in (drift, diffusion)
        )
        and drift.structure.kinkless
        and diffusion.structure.kinkless,
        affine=drift.structure.degree <= 1 and not diffusion.structure.uses_state,
        local=num_noises > 1 and _is_local(diffusion, layout, sde.noise == "matrix"),
        kinkless=drift.structure.kinkless and diffusion.structure.kinkless,
        uses_time=drift.structure.uses_time or diffusion.structure.uses_time,
        drift=lambda t, x: layout.flatten(drift.function(t, x)),
        diffusion=diffusion.function,
        linear=linear,
    )
    if dynamics.additive:
        return dynamics
    if dynamics.has_many_columns and (factors := separated(diffusion)):
        scale, mixing = factors
        dynamics = replace(dynamics, diffusion=lambda t, x: [scale(t, x)], mixing=mixing)
    if sde.calculus == "ito":
        return dynamics

    def slope(t: Time, x: State) -> Diffusion:
        return jax.jvp(lambda x: dynamics.diffusion(t, x), (x,), (x,))[1]

    if not can_trace(slope, *layout.example()):
        raise ValueError(
            "A Stratonovich `diffusion` needs forward derivatives, which a callback or "
            "`custom_vjp` does not have. Give it a `custom_jvp`, or write the equation in "
            "Itô form."
        )
    return _to_ito(dynamics)


def _is_local(diffusion: Traced, layout: Layout, is_matrix: bool) -> bool:
    if not diffusion.structure.uses_state:
        return True
    sites = layout.sites()
    parts = zip(sites, layout.is_complex, strict=True)
    flat = np.concatenate(
        [np.tile(part.ravel(), 1 + is_complex) for part, is_complex in parts]
    )
    owners = [part[..., None] if is_matrix else part for part in sites]
    return depends_on_own(diffusion.closed.jaxpr, flat, owners)


def _to_ito(dynamics: Dynamics) -> Dynamics:
    """Add half the derivative of each column of the diffusion along itself."""

    def drift(t: Time, x: State) -> State:
        def correction(members: Noise, _: Member) -> State:
            def column(x: State) -> State:
                return dynamics.apply(dynamics.diffusion(t, x), members)

            return jax.jvp(column, (x,), (column(x),))[1]

        if dynamics.has_local_rows:
            pair = jax.jvp(lambda x: dynamics.diffusion(t, x), (x,), (jnp.ones_like(x),))
            return dynamics.drift(t, x) + dynamics.row_products(*pair) / 2
        return dynamics.drift(t, x) + dynamics.sum_over_groups(correction) / 2

    return replace(dynamics, drift=drift)
