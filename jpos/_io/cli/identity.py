"""The identity of a run: a record of everything that its result depends on.

Checkpoints and results store the identity, so that `--resume` never mixes two problems.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax

from jpos._trace.fingerprints import content, raw
from jpos._trace.snapshot import Snapshot

from .cases import Case
from .config import Config

Identity = dict[str, str]

# The keys of the two digests, which are compared only if both identities have them. Another
# JAX traces the same function differently, so the key of the functions names the version
# of JAX. It also names the version of the digest itself, which must be raised whenever what
# goes into the digest changes.
_VALUES, _FUNCTIONS = "values", f"functions in JAX {jax.__version__}, digest 3"
_DERIVED = re.compile(r"values|\w+ in JAX .*")


def identity_of(config: Config, digest: str, cases: list[Case]) -> Identity:
    """Return the config's settings as text, with digests of the values and functions.

    `digest` is that of the model's file. `max_seconds` is left out, so that a resumed run
    may change it.
    """
    entries = {"model": (config.model, digest)}
    entries |= {"seed": config.seed, "precision": config.precision}
    entries |= {f"parameters.{key}": value for key, value in config.parameters.items()}
    entries |= {key: value for key, value in config.solver.items() if key != "max_seconds"}
    entries |= {"sweep": config.sweep} if config.sweep else {}
    return {key: repr(value) for key, value in entries.items()} | {
        _VALUES: _digest(item for case in cases for item in _values(case)),
        _FUNCTIONS: _digest(item for case in cases for item in _functions(case)),
    }


def refuse_change(before: Identity, now: Identity, config: Config, written: object) -> None:
    """Raise a `ValueError` that says how two identities differ, if they do.

    `written` is the file that holds `before`.
    """
    changed = [key for key in sorted(before | now) if before.get(key) != now.get(key)]
    derived = [key for key in changed if _DERIVED.fullmatch(key)]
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
    """Yield the model's `args`, its start, and the settings of its equation."""
    model = case.model
    yield type(model.initial).__name__, model.sde.noise, model.sde.calculus
    sde = model.sde
    parts = sde.breakpoints, sde.boundary, sde.jumps, sde.updates, sde.support
    for leaf in jax.tree.leaves((model.args, model.initial, *parts)):
        if eqx.is_array_like(leaf) or isinstance(leaf, str):
            yield raw(leaf)
    if model.sde.linear is not None:
        leaves, structure = jax.tree.flatten(model.sde.linear)
        yield str(structure), *map(raw, leaves)


def _functions(case: Case) -> Iterator[Any]:
    """Yield the operations and the numbers of each function in a case's problem."""
    for node in jax.tree.leaves(case.problem, lambda node: isinstance(node, Snapshot)):
        if isinstance(node, Snapshot):
            yield node.form.key, *map(content, node.numbers)


def _digest(items: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(repr(item).encode())
    return digest.hexdigest()
