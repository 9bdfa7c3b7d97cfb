"""How net gain is measured.

Net gain = (plain seconds x plain variance) / (seconds x mean squared error). Plain is
`Independent` with the same scheme and steps, charged at most three Euler steps for each.
The bias of the rivals is forgiven, and that of `Sobol()` with their scheme, `Euler`. That
of jpos with its default scheme is not.
"""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jpos

from .common import Workload, keys, race

OURS, PLAIN = "jpos", "plain Monte Carlo in jpos"
SOBOL, SOBOL_EULER = "`Sobol()`", "`Sobol()` with `Euler`"
TIMED_ROUNDS = 11


class Score(NamedTuple):
    first_call: float
    seconds: float
    square_error: float

    def gain_over(self, plain: "Score") -> float:
        return plain.seconds * plain.square_error / (self.seconds * self.square_error)


def flat(tree: Any) -> Any:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def solver(workload: Workload, **settings: Any) -> Callable[[Any], Any]:
    return jax.jit(lambda key: flat(workload.solve(key, throw=False, **settings).mean))


def sobol_solvers(workload: Workload) -> dict[str, Any]:
    return {
        SOBOL: solver(workload, method=jpos.Sobol()),
        SOBOL_EULER: solver(workload, method=jpos.Sobol(), scheme=jpos.Euler()),
    }


def over_seeds(function: Callable[[Any], Any], entries: int) -> np.ndarray:
    """A sum over many entries is steadier, so it needs fewer seeds."""
    return np.array([function(key) for key in keys(12 if entries > 10 else 64, seed=1)])


def true_value(workload: Workload) -> Any:
    if workload.value is not None:
        return workload.value
    larger = solver(workload, num_samples=8 * workload.num_samples)
    return np.mean([larger(key) for key in keys(4, seed=2)], axis=0)


def path_variance(workload: Workload) -> float:
    model, size = workload.model, max(workload.num_samples, 4096)
    paths = workload.solve(keys(1)[0], method=jpos.Independent(), num_samples=size).samples
    measure = jax.vmap(jax.vmap(lambda x: flat(model.measure(workload.t1, x, model.args))))
    return float(jnp.sum(jnp.var(measure(paths)[0], axis=0)))


def contest(
    workload: Workload,
    others: dict[str, Any],
    variance: float,
    like_plain: Container[str] = (),
    **settings: Any,
) -> dict[str, Score]:
    """The scores of all methods, for a workload whose value is filled in.

    Rivals that are `like_plain` have one path's `variance` over the number of paths.
    """
    functions = others | {
        OURS: solver(workload, **settings),
        PLAIN: solver(workload, method=jpos.Independent()),
        "Euler": solver(workload, method=jpos.Independent(), scheme=jpos.Euler()),
    }
    scores = {}
    for name, (first, seconds, _) in race(functions, TIMED_ROUNDS).items():
        square_error = variance / workload.num_samples
        if name not in (PLAIN, "Euler") and name not in like_plain:
            values = over_seeds(functions[name], np.size(workload.value))
            misses = np.mean((values - workload.value) ** 2, axis=0)
            square_error = np.sum(
                misses if name in (OURS, SOBOL) else np.var(values, 0, ddof=1)
            )
        scores[name] = Score(first, float(seconds), float(square_error))
    charged = min(scores[PLAIN].seconds, 3 * scores.pop("Euler").seconds)
    return scores | {PLAIN: scores[PLAIN]._replace(seconds=charged)}
