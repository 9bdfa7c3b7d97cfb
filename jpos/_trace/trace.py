"""Tracing a user's function `f(t, x)` once, with its powers and roots rewritten.

The jaxpr is rewritten twice. The first pass turns constant whole powers into products,
which are faster and show a polynomial; the analyses read that result. The second pass
repairs the derivatives of roots at zero, and takes sines and cosines from `waves`;
its result is what runs.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jpos._base.ensemble import add, safe_sqrt
from jpos._base.promotion import standard_promotion

from .autodiff import batched_like
from .interpreter import bind, interpret
from .waves import wave

# The most entries of a power with an array of exponents that are multiplied out singly.
_MAX_UNROLLED_POWERS = 64


class Traced(NamedTuple):
    """A function `f(t, x)` together with its jaxpr.

    Attributes:
        function: The function to evaluate, whose roots have repaired derivatives.
        output: The shapes and dtypes of its result.
        closed: The simplified closed jaxpr, without the repairs, for analyses to read.
    """

    function: Callable[[Array, Array], PyTree]
    output: PyTree[jax.ShapeDtypeStruct]
    closed: Any


def trace(function: Callable[[Array, Array], PyTree], t: Any, x: Any) -> Traced:
    """Trace `function` at arguments shaped like `t` and `x`.

    The traced function has the same values. Where the time or the state makes a root zero,
    its derivative is zero instead of infinite. `abs(z)**2` and constant whole powers become
    polynomials.
    """
    raw, output = jax.make_jaxpr(function, return_shape=True)(t, x)

    def rewritten(closed: Any, rewrite: "_Rewrite") -> Any:
        def run(*args: Array) -> list[Any]:
            nodes = _evaluate(closed, [_Node(arg, True) for arg in args], rewrite)
            return [node.value for node in nodes]

        return jax.make_jaxpr(run)(t, x)

    simplified, tree = rewritten(raw, _simplified), jax.tree.structure(output)
    evaluate = core.jaxpr_as_fun(rewritten(simplified, _repaired))
    return Traced(lambda t, x: jax.tree.unflatten(tree, evaluate(t, x)), output, simplified)


@jax.jit
def safe_power(base: Array, exponent: Array) -> Array:
    """Return `base ** exponent`, with a zero derivative at a fractional power of zero."""
    singular = (base == 0) & (exponent != jnp.round(exponent))
    at_zero = jnp.where(jnp.real(exponent) > 0, 0.0, jnp.inf).astype(base.dtype)
    return jnp.where(singular, at_zero, jnp.where(singular, 1, base) ** exponent)


@jax.custom_jvp
def _steep_at_zero(factor: Array, exponent: Array) -> Array:
    """Return zero, with an infinite derivative where `factor ** exponent` has one."""
    zero = jnp.zeros_like(factor, shape=jnp.broadcast_shapes(factor.shape, exponent.shape))
    return batched_like((factor, exponent), zero)


@_steep_at_zero.defjvp
@standard_promotion
def _steep_at_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero = _steep_at_zero(*primals)
    factor, exponent, tangent = jnp.broadcast_arrays(*primals, tangents[0])
    steep = (factor == 0) & (jnp.real(exponent) > 0) & (jnp.real(exponent) < 1)
    return zero, jnp.where(steep, jnp.inf, zero) * tangent


class _Node(NamedTuple):
    """A value in a jaxpr that is being rewritten, with the equation that produced it.

    Attributes:
        value: The array or tracer.
        varies: Whether the value depends on the time or the state.
        eqn: The producing equation; `None` for an argument, a constant or a literal.
        inputs: The nodes of that equation's inputs.
        place: The position of the value among that equation's outputs.
    """

    value: Any
    varies: bool = False
    eqn: Any = None
    inputs: Sequence["_Node"] = ()
    place: int = 0

    @property
    def operation(self) -> str:
        return self.eqn.primitive.name if self.eqn else ""

    def constant(self) -> Any:
        """Return the concrete value if it depends on no traced array, or else `None`."""
        if not isinstance(self.value, jax.core.Tracer):
            return self.value
        if self.varies or not self.eqn or self.eqn.effects:
            return None
        inputs = [node.constant() for node in self.inputs]
        if any(value is None for value in inputs):
            return None
        with jax.ensure_compile_time_eval():
            return bind(self.eqn, inputs)[self.place]

    def parameters(self) -> Iterator["_Node"]:
        """Yield the factors of this node, read as a product, that are parameters.

        A parameter is the same for all times and states, and may be differentiated.
        """
        if not self.varies:
            is_traced = isinstance(self.value, jax.core.Tracer)
            yield from [self] if is_traced and self.operation != "stop_gradient" else []
        elif self.operation in ("mul", "div", "neg"):
            for node in self.inputs[: 2 if self.operation == "mul" else 1]:
                yield from node.parameters()


# A rewrite maps an equation and the nodes of its inputs to the values of its outputs.
_Rewrite = Callable[[Any, Sequence[_Node]], Sequence[Any]]


def _evaluate(closed: Any, args: Sequence[_Node], rewrite: _Rewrite) -> list[_Node]:
    """Evaluate a jaxpr by applying `rewrite` to each equation, with `jit`s inlined."""

    def rule(eqn: Any, inputs: list[_Node]) -> list[_Node]:
        if eqn.primitive.name == "jit":
            return _evaluate(eqn.params["jaxpr"], inputs, rewrite)
        varies, values = any(node.varies for node in inputs), rewrite(eqn, inputs)
        return [_Node(value, varies, eqn, inputs, i) for i, value in enumerate(values)]

    return interpret(closed, args, _Node, rule)


def _simplified(eqn: Any, inputs: Sequence[_Node]) -> Sequence[Any]:
    """Evaluate an equation, with products in place of a constant whole power.

    An even power of `abs(z)` is computed without the `abs`, and so has no kink.
    """
    match eqn.primitive.name:
        case "pow":
            exponent = inputs[1].constant()
        case "integer_pow":
            exponent = eqn.params["y"]
        case "square":
            exponent = 2
        case _:
            exponent = None
    if exponent is None or not _is_whole(exponents := np.asarray(exponent), eqn.outvars[0]):
        return bind(eqn, [node.value for node in inputs])
    base, shape = inputs[0], eqn.outvars[0].aval.shape
    if base.operation == "abs" and np.all(exponents % 2 == 0):
        z = base.inputs[0].value
        square = z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2
        return [_whole_powers(square, exponents // 2, shape)]
    return [_whole_powers(jnp.asarray(base.value), exponents, shape)]


def _repaired(eqn: Any, inputs: Sequence[_Node]) -> Sequence[Any]:
    """Evaluate an equation, with safe roots and with fast sines and cosines."""
    values = [node.value for node in inputs]
    match eqn.primitive.name:
        case "sqrt":
            return [_steep_in_parameters(safe_sqrt(*values), inputs[0], 0.5)]
        case "pow":
            return [
                _steep_in_parameters(
                    safe_power(*map(jnp.asarray, values)), inputs[0], values[1]
                )
            ]
        case "sin" | "cos" as name if inputs[0].varies:
            return [wave(values[0], int(name == "cos"))]
        case _:
            return bind(eqn, values)


def _steep_in_parameters(value: Array, base: _Node, exponent: Any) -> Array:
    """Return the root `value`, with an infinite derivative by a zero parameter in `base`.

    `value` is `base ** exponent`, and comes with a zero derivative wherever `base` is zero.
    That is right for `sqrt(maximum(v, 0))` at negative `v`, but wrong for the derivative of
    `sqrt(2 * D)` by `D` at zero.
    """
    steep = [
        _steep_at_zero(factor.value, jnp.asarray(exponent)) for factor in base.parameters()
    ]
    return add([value, *steep])


def _is_whole(exponents: np.ndarray, outvar: Any) -> bool:
    """Return whether the exponents are whole numbers, and few enough to unroll."""
    is_affordable = exponents.ndim == 0 or outvar.aval.size <= _MAX_UNROLLED_POWERS
    return is_affordable and np.isrealobj(exponents) and not np.any(exponents % 1)


def _whole_powers(base: Array, exponents: np.ndarray, shape: Sequence[int]) -> Array:
    """Return `base ** exponents` by multiplication, tens of times faster than `pow`."""
    if exponents.ndim == 0:
        return base ** int(exponents)
    bases = jnp.broadcast_to(base, shape).ravel()
    whole = np.broadcast_to(exponents, shape).ravel()
    return jnp.stack([bases[i] ** int(n) for i, n in enumerate(whole)]).reshape(shape)
