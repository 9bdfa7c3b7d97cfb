"""Losses and what each is differentiated by, for jpos and written out for diffrax."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

import jpos
from jpos import models

from . import rivals, workloads
from .common import W1
from .rivals import Equation


class Loss(NamedTuple):
    """The summed measure at `t1` of the `model` for some parameters, the same
    `equation` for a rival, and a `point` at which to differentiate."""

    model: Callable[[Any], models.Model]
    equation: Callable[[Any], Equation]
    point: Callable[[], Any]
    t1: float
    num_steps: int
    num_samples: int

    def __call__(self, parameters: Any, key: Any, **overrides: Any) -> Any:
        model = self.model(parameters)
        settings = {"num_steps": self.num_steps, "num_samples": self.num_samples}
        settings |= {"t1": self.t1, "args": model.args, "measure": model.measure}
        found = jpos.solve(model.sde, model.initial, key=key, **settings | overrides)
        return sum(map(jnp.sum, jax.tree.leaves(found.mean)))

    def by_diffrax(self, parameters: Any, key: Any, num_samples: int | None = None) -> Any:
        sizes = self.num_steps, num_samples or self.num_samples
        return jnp.sum(rivals.diffrax_mean(self.equation(parameters), self.t1, *sizes, key))


def _from(*values: Any) -> Callable[[Any], Any]:
    return lambda z: jnp.array(values)[:, None] + jnp.zeros_like(z[:1])


MONTH = 30 / 365


def _network() -> eqx.nn.MLP:
    key = jax.random.key(0)
    return eqx.nn.MLP(2, "scalar", 32, 2, final_activation=jax.nn.sigmoid, key=key)


def _hedged_noise(t: Any, x: Any, network: Any) -> Any:
    held = network(jnp.stack([(x[0] - 1) / 0.05, t / MONTH]))
    return 0.2 * x[0] * jnp.stack([1, held])


def _hedging_error(t: Any, x: Any, network: Any) -> Any:
    return 1e4 * (jnp.maximum(x[0] - 1, 0) - x[1] - 0.02287) ** 2


_HEDGE = jpos.SDE(lambda t, x, network: 0.0, _hedged_noise, noise="scalar")


def hedging(network: Any) -> models.Model:
    return models.Model(_HEDGE, jpos.Point([1.0, 0.0]), _hedging_error, network)


def _hedging(network: Any) -> Equation:
    def kick(x: Any, w: Any) -> Any:
        noise = jax.vmap(_hedged_noise, (0, 1, None), 1)(x[2], x[:2], network)
        return jnp.concatenate([noise * w, 0 * w])

    return Equation(
        _from(1.0, 0.0, 0.0),
        lambda x: jnp.zeros_like(x).at[2].set(1),
        kick,
        lambda x: _hedging_error(MONTH, x, network),
        1,
    )


def _steered(t: Any, x: Any, gain: Any) -> Any:
    u = -gain * x[:2] / (1.01 - t)
    return jnp.append(u, u @ u / 2)


def _total_cost(t: Any, x: Any, gain: Any) -> Any:
    return x[2] + 50 * x[:2] @ x[:2]


_CONTROL = jpos.SDE(_steered, lambda t, x, gain: 0.4 * jnp.eye(3, 2), noise="matrix")


def control(gain: Any) -> models.Model:
    return models.Model(_CONTROL, jpos.Point([-3.0, -3.0, 0.0]), _total_cost, gain)


def _control(gain: Any) -> Equation:
    def drift(x: Any) -> Any:
        u = -gain * x[:2] / (1.01 - x[3])
        return jnp.stack([*u, (u[0] ** 2 + u[1] ** 2) / 2, jnp.ones_like(x[3])])

    return Equation(
        _from(-3.0, -3.0, 0.0, 0.0),
        drift,
        lambda x, w: jnp.concatenate([0.4 * w, 0 * w]),
        lambda x: x[2] + 50 * (x[0] ** 2 + x[1] ** 2),
        2,
    )


_STOCK = jpos.SDE(lambda t, s, args: 0.05 * s, lambda t, s, args: 0.2 * s)


def _call(t: Any, s: Any, args: Any) -> Any:
    return jnp.maximum(s - 100, 0)


def call(s0: Any) -> models.Model:
    return models.Model(_STOCK, jpos.Point(s0), _call)


def _stock(s0: Any) -> Equation:
    return Equation(
        _from(s0),
        lambda s: 0.05 * s,
        lambda s, w: 0.2 * s * w,
        lambda s: _call(1, s, ()),
        1,
    )


def _heston_drift(t: Any, x: Any, p: Any) -> Any:
    v = jnp.maximum(x[1], 0)
    return jnp.stack([0.05 - v / 2, p[0] * (p[1] - v)])


def _heston_noise(t: Any, x: Any, p: Any) -> Any:
    return jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.array([[1, 0], [-0.8 * p[2], 0.6 * p[2]]])


def _call_on_log(t: Any, x: Any, p: Any) -> Any:
    return _call(t, jnp.exp(x[0]), p)


_HESTON = jpos.SDE(
    _heston_drift, _heston_noise, noise="matrix", support=([-math.inf, 0], math.inf)
)


def heston(p: Any) -> models.Model:
    return models.Model(_HESTON, jpos.Point([math.log(100), 0.04]), _call_on_log, p)


def _volatile(p: Any) -> Equation:
    def kick(x: Any, w: Any) -> Any:
        root = jnp.where(x[1] > 0, jnp.sqrt(jnp.where(x[1] > 0, x[1], 1)), 0)
        return root * jnp.stack([w[0], p[2] * (0.6 * w[1] - 0.8 * w[0])])

    return Equation(
        _from(math.log(100), 0.04),
        lambda x: _heston_drift(0, x, p),
        kick,
        lambda x: _call_on_log(1, x, p),
        2,
    )


def _well(theta: Any) -> models.Model:
    model = models.double_well(theta=theta, mean=0.5, std=0.5)
    return models.Model(model.sde, model.initial, W1.model.measure, model.args)


def _at(value: Any) -> Callable[[], Any]:
    return lambda: jnp.array(value)


LOSSES = {
    "G1": Loss(hedging, _hedging, _network, MONTH, 30, 1024),
    "G2": Loss(control, _control, _at(1.0), 1.0, 200, 512),
    "G3": Loss(call, _stock, _at(100.0), 1.0, 20, 4096),
    "G4": Loss(
        lambda chi: models.kerr_ring(chi=chi),
        lambda chi: workloads.cavities(chi).equation,
        _at(0.05),
        3.0,
        50,
        1024,
    ),
    "G5": Loss(heston, _volatile, _at([2.5, 0.04, 0.66]), 1.0, 50, 4096),
    "W1": Loss(_well, rivals.double_well, _at(1.0), W1.t1, W1.num_steps, 4096),
}
