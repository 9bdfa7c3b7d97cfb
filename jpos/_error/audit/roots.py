"""Infinite derivatives by a parameter that holds the argument of a root at zero.

Such a parameter switches off the noise or a rate, so no path shows what a little more of it
would do. Tracing already handles a parameter that is a factor of the root's argument. This
test finds the others by nudging them and watching the argument.
"""

import functools
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jpos._base.ensemble import add
from jpos._base.types import Scalar
from jpos._trace.autodiff import plus_derivatives_by
from jpos._trace.interpreter import bind, downstream, interpret, leading_to, variables
from jpos._trace.trace import Traced

from .probes import Probes

# The value that a zero parameter is given, with either sign, to see its effect.
_NUDGE = 1e-6


def with_roots_tested(values: PyTree, traced: Traced, probes: Probes) -> PyTree:
    """Return `values`, with infinite derivatives by any parameter that holds a root in the
    `traced` function at zero.
    """
    jaxpr, like = traced.closed.jaxpr, jax.eval_shape(lambda: values)
    if not _bases(jaxpr):
        return values

    def steep(inputs: tuple[list[Array], Probes], is_varied: Any) -> PyTree:
        varied = {
            var for var, flag in zip(jaxpr.constvars, is_varied[0], strict=True) if flag
        }
        closed = core.ClosedJaxpr(jaxpr, inputs[0])
        terms = [_steep(closed, base, varied, inputs[1]) for base in _bases(jaxpr)]
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, add(terms), leaf.dtype), like)

    arrays = list(map(jnp.asarray, traced.closed.consts))
    return plus_derivatives_by(steep, values, (arrays, probes))


def _bases(jaxpr: Any) -> list[Any]:
    """Return the variables of `jaxpr` that are the base of a `sqrt` or a `pow`."""
    roots = (eqn for eqn in jaxpr.eqns if eqn.primitive.name in ("sqrt", "pow"))
    return [eqn.invars[0] for eqn in roots if variables(eqn.invars[:1])]


def _steep(closed: Any, base: Any, varied: set[Any], probes: Probes) -> Scalar:
    """Return a scalar with infinite derivatives by the parameters that hold `base` at zero.

    `varied` are the constants of the jaxpr that are being differentiated. A parameter holds
    `base` if both are zero, and a nudge of the zero parameters moves `base` at some probe.
    """
    jaxpr = closed.jaxpr
    eqns = leading_to({base}, jaxpr.eqns)
    moving = downstream(set(jaxpr.invars), eqns)
    # The parameters are the differentiated values that are the same for all paths, taken
    # where they first meet a value that depends on the time or the state.
    fixed = downstream(varied, eqns) - moving
    users = [eqn for eqn in eqns if moving.intersection(eqn.outvars)]
    inputs = (var for eqn in users for var in eqn.invars if variables([var]) & fixed)
    parameters = [
        v for v in dict.fromkeys(inputs) if jnp.issubdtype(v.aval.dtype, jnp.floating)
    ]
    if not parameters:
        return jnp.zeros(())

    def nudged(nudge: Scalar, t: Scalar, x: Array) -> Array:
        def rule(eqn: Any, inputs: list[Any]) -> Any:
            if moving.intersection(eqn.outvars):
                inputs = [
                    jnp.where(value == 0, nudge.astype(var.aval.dtype), value)
                    if variables([var]) & set(parameters)
                    else value
                    for var, value in zip(eqn.invars, inputs, strict=True)
                ]
            return bind(eqn, inputs)

        return interpret(closed, [t, x], lambda value: value, rule, [base])[0]

    def at_probes(nudge: Scalar) -> Array:
        return jax.vmap(functools.partial(nudged, nudge))(probes.times, probes.last)

    now, *shifted = lax.stop_gradient(jax.vmap(at_probes)(jnp.array([0, _NUDGE, -_NUDGE])))
    is_held = jnp.any((now == 0) & ((shifted[0] != 0) | (shifted[1] != 0)))
    at = probes.times[0], probes.last[0]
    values = map(jnp.asarray, interpret(closed, at, lambda value: value, bind, parameters))
    return add(jnp.sum(jnp.where(is_held & (v == 0), jnp.inf, 0) * v) for v in values)
