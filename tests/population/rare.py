"""Rare events with probabilities from 1e-3 to 1e-12, each known in closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.stats
from scipy.stats import norm

import jpos

from .edges import SUPPORTED
from .families import decades


class RareCase(NamedTuple):
    """A problem on the times 0 to 1. With a `score`, the method is not left to jpos.

    The `start` is a state or a distribution.
    """

    sde: jpos.SDE
    start: Any
    args: dict[str, Any]
    measure: Callable[..., Any]
    exact: float
    score: Callable[..., Any] | None = None
    float64: bool = True


_LINEAR = jpos.SDE(lambda t, x, p: p["matrix"] @ x, lambda t, x, p: p["b"])
_GEOMETRIC = jpos.SDE(lambda t, s, p: 0 * s, lambda t, s, p: p["b"] * s)
_WALLED = jpos.SDE(
    lambda t, x, p: p["drift"],
    lambda t, x, p: p["b"],
    boundary=jpos.Absorbing(lambda t, x, p: p["level"] - x),
)
_SPIKING = jpos.SDE(
    lambda t, x, p: jnp.stack([p["drift"], 0]),
    lambda t, x, p: jnp.stack([p["b"], 0]),
    boundary=jpos.Resetting(
        lambda t, x, p: p["level"] - x[0],
        lambda t, x, p: jnp.stack([-9 * p["b"], x[1] + 1]),
    ),
)
_JUMPING = jpos.SDE(
    lambda t, x, p: 0.0,
    lambda t, x, p: p["b"],
    jumps=jpos.Jumps(
        lambda t, x, p: p["rate"], lambda t, x, p, mark: mark, jpos.Normal(0.5, 0.3)
    ),
)


def _above(t, x, p):
    return jnp.ravel(x)[0] >= p["level"]


def _level_for(log_chance, chance, high):
    return scipy.optimize.brentq(lambda level: log_chance(level) - np.log(chance), 0, high)


def _linear(matrix, b, start, chance):
    """The first component of `dx = matrix x dt + b dW`, by Van Loan's block exponential."""
    size = len(b)
    blocks = np.block([[-matrix, np.diag(b**2)], [0 * matrix, matrix.T]])
    blocks = scipy.linalg.expm(blocks)
    flow = blocks[size:, size:].T
    width = (flow @ blocks[:size, size:])[0, 0] ** 0.5
    p = {"matrix": matrix, "b": b, "level": (flow @ start)[0] + width * norm.isf(chance)}
    return RareCase(_LINEAR, start, p, _above, chance)


def relaxing(rng, chance):
    """The start may lie on either side of the threshold."""
    b = decades(rng, 0.01, 100)
    matrix = -np.array([[decades(rng, 0.1, 10)]])
    return _linear(matrix, np.array([b]), 3 * b * rng.normal(size=1), chance)


def coupled(rng, chance):
    matrix = 0.4 * rng.normal(size=(3, 3)) - np.eye(3)
    return _linear(matrix, rng.uniform(0.5, 1, 3), rng.normal(size=3), chance)


def inertial(rng, chance):
    """The position has no noise, so a good score has to look ahead."""
    matrix = np.array([[0, 1], [-decades(rng, 0.3, 10), -decades(rng, 0.3, 10)]])
    return _linear(matrix, np.array([0.0, 1.0]), np.zeros(2), chance)


def _option(t, s, p):
    return jnp.maximum(p["sign"] * (s - p["strike"]), 0)


def options(rng, chance):
    b, sign, z = decades(rng, 0.1, 0.8), rng.choice([-1.0, 1.0]), norm.isf(chance)
    strike = 100 * np.exp(sign * z * b - b**2 / 2)
    exact = sign * (100 * norm.sf(z - sign * b) - strike * chance)
    return RareCase(
        _GEOMETRIC, 100.0, {"b": b, "sign": sign, "strike": strike}, _option, exact
    )


def passages(rng, chance):
    b = decades(rng, 0.1, 10)
    drift = b * rng.uniform(-4, 2)

    def log_chance(level):
        mirrored = 2 * drift * level / b**2 + norm.logsf((level + drift) / b)
        return np.logaddexp(norm.logsf((level - drift) / b), mirrored)

    p = {"b": b, "drift": drift, "level": _level_for(log_chance, chance, 20 * b)}
    return RareCase(_WALLED, 0.0, p, _above, chance)


def claims(rng, chance):
    p, counts = {"b": decades(rng, 0.1, 1), "rate": decades(rng, 1, 10)}, np.arange(150)

    def log_chance(level):
        beyond = norm.logsf(level, counts / 2, (p["b"] ** 2 + 0.09 * counts) ** 0.5)
        return np.logaddexp.reduce(scipy.stats.poisson.logpmf(counts, p["rate"]) + beyond)

    return RareCase(
        _JUMPING, 0.0, p | {"level": _level_for(log_chance, chance, 40)}, _above, chance
    )


def variances(rng, chance):
    b, g, freedom = decades(rng, 0.3, 2), decades(rng, 0.1, 4), decades(rng, 0.5, 6)
    start, scale = b**2 * decades(rng, 0.1, 1), -np.expm1(-g) * b**2 / (4 * g)
    level = scipy.stats.ncx2.isf(chance, freedom, start * np.exp(-g) / scale, scale=scale)
    p = {"feed": freedom * b**2 / 4, "g": g, "b": b, "level": level}
    return RareCase(SUPPORTED, start, p, _above, chance)


def random_starts(rng, chance):
    """The event may need a start that is itself far rarer than any plain draw."""
    spread = decades(rng, 0.3, 10)
    p = {"matrix": np.zeros((1, 1)), "b": np.ones(1)}
    p["level"] = np.hypot(spread, 1) * norm.isf(chance)
    return RareCase(_LINEAR, jpos.Normal(np.zeros(1), spread), p, _above, chance)


class OwnNormal(jpos.AbstractDistribution):
    """A distribution whose draws jpos cannot steer."""

    std: jax.Array

    def sample(self, key):
        return self.std * jax.random.normal(key, (1,))


def own_starts(rng, chance):
    case = random_starts(rng, chance)
    return case._replace(start=OwnNormal(case.start.std))


def _all_above(t, x, p):
    return jnp.all(x >= p["level"])


def _any_above(t, x, p):
    return jnp.any(x >= p["level"])


def _independent(rng, chances, measure, exact):
    b = decades(rng, 0.01, 100) ** rng.uniform(-1, 1, 3)
    p = {"matrix": np.zeros((3, 3)), "b": b, "level": b * norm.isf(chances)}
    return RareCase(_LINEAR, np.zeros(3), p, measure, exact)


def joint_events(rng, chance):
    return _independent(rng, chance ** rng.dirichlet([9, 9, 9]), _all_above, chance)


def several_routes(rng, chance):
    chances = chance * rng.dirichlet([3, 3, 3])
    return _independent(rng, chances, _any_above, -np.expm1(np.log1p(-chances).sum()))


def _second(t, x, p):
    return x[1]


def spikes(rng, chance):
    """The mean count. The reset is so low that a second spike adds nothing to it."""
    return RareCase(_SPIKING, np.zeros(2), passages(rng, chance).args, _second, chance)


def _either(t, x, p):
    return jnp.maximum(x[0], x[1]) >= p["level"]


def _first(t, x, p):
    return x[0]


def _opposite(t, x, p):
    return -x[0]


def one_route_of_two(rng, chance):
    b = np.array([1, rng.uniform(0.95, 1.2)])
    level = b[1] * norm.isf(chance)
    p = {"matrix": np.zeros((2, 2)), "b": b, "level": level}
    first, second = norm.sf(level / b)
    return RareCase(
        _LINEAR, np.zeros(2), p, _either, first + second - first * second, _first
    )


RARE = {
    "relaxing": relaxing,
    "relaxing, float32": lambda *draw: relaxing(*draw)._replace(float64=False),
    "coupled": coupled,
    "inertial": inertial,
    "options": options,
    "passages": passages,
    "claims": claims,
    "variances": variances,
    "poor score: one route of two": one_route_of_two,
    "poor score: another component": lambda *draw: coupled(*draw)._replace(score=_second),
    "poor score: the wrong way": lambda *draw: relaxing(*draw)._replace(score=_opposite),
    "random starts": random_starts,
    "joint events": joint_events,
    "several routes": several_routes,
    "spikes": spikes,
    "a start that cannot be steered": own_starts,
}


def draw_rare(family, seed, number):
    rng = np.random.default_rng([seed, list(RARE).index(family), number])
    return RARE[family](rng, decades(rng, 1e-12, 1e-3))


def estimate_rare(case, rtol, key, max_seconds):
    with jax.enable_x64(case.float64):
        is_random = isinstance(case.start, jpos.AbstractDistribution)
        return jpos.estimate(
            case.sde,
            case.start if is_random else jpos.Point(jnp.asarray(case.start)),
            t1=1.0,
            args=jax.tree.map(jnp.asarray, case.args),
            measure=case.measure,
            method=case.score and jpos.Splitting(case.score),
            rtol=rtol,
            key=key,
            max_seconds=max_seconds,
            throw=False,
        )
