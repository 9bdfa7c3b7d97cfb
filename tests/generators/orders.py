"""`grad` and `vmap` in either order, over every argument that may be traced.

A batch of two values of one argument is compared with two single gradients. Those are by a
parameter of the drift and by the batched argument itself.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jpos

from .linear import DATES, SWITCH, Equation

ORDERS = ("grad of vmap", "vmap of grad")
_NUM_STEPS = 6


def arguments(row):
    """Beside a boundary or jumps, the times have no derivative. They are still batched."""
    optional = {
        "step_ts": row["graded"],
        "breakpoints": row["breakpoints"],
        "updates": row["updates"],
        "linear": row["linear"] in ("rates", "matrix"),
    }
    return ["args", "initial", "key", "t1", "ts", *(k for k, v in optional.items() if v)]


def miss(row, seed, argument, order):
    """The largest difference, over the size of the gradient. It is NaN if they are
    refused."""
    equation = Equation.drawn(row, np.random.default_rng([seed, *repr(row).encode()]))
    has_events = row["jumps"] != "none" or row["boundary"] not in ("none", "manifold")
    is_time = argument in ("t1", "ts", "step_ts", "breakpoints", "updates")
    values = np.array([1.0, 0.9])

    def loss(gain, varied, fixed):
        value = fixed if argument == "key" or (is_time and has_events) else varied
        return _loss(equation, gain, {argument: value}, seed)

    def total(gain, varied):
        return jax.vmap(loss, (None, 0, 0))(gain, varied, values).sum()

    with jax.enable_x64(not row["float32"]):
        one = jax.jit(jax.grad(loss, (0, 1)))
        try:
            expected = np.transpose([one(1.0, value, value) for value in values])
        except ValueError:
            return np.nan
        if order == "vmap of grad":
            found = np.array(jax.vmap(one, (None, 0, 0))(1.0, values, values))
        else:
            found = np.hstack(jax.grad(total, (0, 1))(1.0, values))
            expected = np.append(expected[0].sum(), expected[1])
    return float(
        np.nan_to_num(np.max(abs(found - expected)) / np.max(abs(expected)), nan=np.inf)
    )


def _loss(equation, gain, given, seed):
    """`given` holds a number near one, which changes the argument of that name."""
    row, plain, initial = equation.features, equation.sde(), equation.initial()

    def factor(name):
        return given.get(name, 1.0)

    def drift(t, x, args):
        return jax.tree.map(lambda leaf: args * leaf, plain.drift(t, x, None))

    changes = {"drift": drift}
    if "breakpoints" in given:
        changes["breakpoints"] = jnp.stack([SWITCH, 0.77 * factor("breakpoints")])
    if "updates" in given:
        changes["updates"] = jpos.Update(
            factor("updates") * jnp.array(DATES), plain.updates[0].apply
        )
    if "linear" in given:
        changes["linear"] = jax.tree.map(lambda leaf: factor("linear") * leaf, plain.linear)
    if "initial" in given:
        initial = jpos.Point(equation.pack(factor("initial") * equation.first, 0.0))
    shares = np.linspace(0, 1, _NUM_STEPS + 1)
    bent = shares + 0.25 * factor("step_ts") * shares * (1 - shares)
    solution = jpos.solve(
        dataclasses.replace(plain, **changes),
        initial,
        t1=factor("t1"),
        ts=jnp.stack([0.61 * factor("ts")]) if "ts" in given else None,
        step_ts=factor("t1") * bent if row["graded"] else None,
        num_steps=_NUM_STEPS,
        num_samples=64,
        args=gain * factor("args"),
        measure=equation.measure,
        key=jax.random.key(seed + jnp.int32(10 * factor("key"))),
        scheme=getattr(jpos, row["scheme"])(),
        method=getattr(jpos, row["method"])(),
        throw=False,
    )
    return jnp.trace(solution.mean[-1])
