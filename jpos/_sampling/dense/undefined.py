"""A guard for features that are not finite at some states, such as a logarithm at zero."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jpos._base.closures import expose_closure
from jpos._base.ensemble import Ensemble, each, or_one
from jpos._base.state import State, States, Time
from jpos._problem.observables import Block, Features


def zero_where_undefined(block: Block) -> Block:
    """Return the block with all features zero wherever any of them is not finite.

    The result is as valid an observable as any. Merely to drop a constraint that is NaN
    would leave the value right, but reverse mode multiplies the NaN by zero and spreads it.
    """
    if block.total:
        return block

    def features(t: Time, states: States, ensemble: Ensemble) -> Features:
        function = block.features(t, states, ensemble)
        # Where the function is undefined, it is differentiated at a refuge instead: the
        # mean of the states at which it is defined.
        defined = each(lambda x: _is_finite(function(x)))(states)
        share = ensemble.mean(defined.astype(states.dtype))
        refuge = ensemble.mean(jnp.where(defined[None], states, 0))
        refuge = lax.stop_gradient(refuge / or_one(share))
        explicit, arrays = expose_closure(lambda x: jnp.asarray(function(x)), refuge)
        safe = _is_finite(function(refuge))
        arrays = [
            jnp.where(safe, a, lax.stop_gradient(a)) if eqx.is_inexact_array(a) else a
            for a in arrays
        ]
        return lambda x: _guarded(explicit, x, refuge, arrays)

    return replace(block, features=features, total=True)


def _is_finite(values: Any) -> Array:
    return jnp.all(jnp.isfinite(jnp.asarray(values)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(function: Callable[..., Array], x: State, refuge: State, arrays: Any) -> Array:
    """Return `function(x, arrays)`, or zeros if any value is not finite.

    The derivative there is taken at `refuge` and then masked, so that it holds no NaN.
    """
    values = function(x, arrays)
    return jnp.where(_is_finite(values), values, 0)


@_guarded.defjvp
def _guarded_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, refuge, arrays = primals
    defined = _is_finite(function(x, arrays))

    def guarded(x: State, arrays: Any) -> Array:
        return jnp.where(defined, function(jnp.where(defined, x, refuge), arrays), 0)

    return jax.jvp(guarded, (x, arrays), (tangents[0], tangents[2]))
