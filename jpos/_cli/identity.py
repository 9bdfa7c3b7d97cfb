"""All that a run's result depends on, so that two problems are never mixed."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax

from .cases import Case
from .config import Config
from .traces import content, start_trace

Identity = dict[str, str]

# These entries count only if both sides have them. Earlier releases wrote fewer, and
# another JAX traces the same function in another way. So what goes into one must never
# change.
_VALUES, _FUNCTIONS, _WIRING = _DERIVED = "values", "functions in JAX ", "wiring in JAX "


def identity_of(config: Config, digest: str, cases: list[Case]) -> Identity:
    entries = {"model": (config.model, digest)}
    entries |= {"seed": config.seed, "precision": config.precision}
    entries |= {f"parameters.{key}": value for key, value in config.parameters.items()}
    entries |= {key: value for key, value in config.solver.items() if key != "max_seconds"}
    entries |= {"sweep": config.sweep} if config.sweep else {}
    traces = [trace for case in cases for trace in case.traces]
    starts = [start_trace(case.problem) for case in cases]
    wiring = [*(t.wiring() for t in traces + starts), *(t.contents() for t in starts)]
    return {key: repr(value) for key, value in entries.items()} | {
        _VALUES: _digest(item for case in cases for item in _values(case)),
        _FUNCTIONS + jax.__version__: _digest(i for t in traces for i in t.contents()),
        _WIRING + jax.__version__: _digest(item for part in wiring for item in part),
    }


def refuse_change(before: Identity, now: Identity, config: Config, written: object) -> None:
    """Raise if the two differ, and say how. `written` is the file that holds `before`."""
    changed = [key for key in sorted(before | now) if before.get(key) != now.get(key)]
    derived = [key for key in changed if key.startswith(_DERIVED)]
    stated = [key for key in changed if key not in derived]
    since = f"changed since {written} was written"
    if stated == ["model"] and before["model"].startswith(f"({config.model!r},"):
        what = f"The model file {config.model.rpartition(':')[0]} has {since}"
    elif stated:
        what = f"The config has {since}, in {', '.join(f'`{key}`' for key in stated)}"
    elif any(key in before and key in now for key in derived):
        what = (
            "The operations or values in the model's `args`, start or functions have "
            f"{since}, perhaps with a file that it reads or imports"
        )
    else:
        return
    raise ValueError(f"{what}. Restore it, or start again with --overwrite.")


def _values(case: Case) -> Iterator[Any]:
    model = case.model
    yield type(model.initial).__name__, model.sde.noise, model.sde.calculus
    parts = (model.sde.breakpoints, model.sde.boundary, model.sde.jumps, model.sde.updates)
    for leaf in jax.tree.leaves((model.args, model.initial, *parts)):
        if eqx.is_array_like(leaf) or isinstance(leaf, str):
            yield content(leaf)
    if model.sde.linear is not None:
        leaves, structure = jax.tree.flatten(model.sde.linear)
        yield str(structure), *map(content, leaves)


def _digest(items: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(repr(item).encode())
    return digest.hexdigest()
