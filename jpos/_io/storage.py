"""Saving and loading results. docs/files.md describes the format."""

import dataclasses
import importlib.metadata
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jpos._api.results.deferred import Deferred
from jpos._api.results.estimate import Estimate
from jpos._api.results.settings import Settings
from jpos._api.results.solution import Solution
from jpos._api.results.text import as_leaf
from jpos._base import checks
from jpos._run.outcomes import RESULTS, name_of

from .files import portable, read_archive, write_archive

_FORMAT, _VERSION = "jpos result", 3
_KINDS = {"Solution": Solution, "Estimate": Estimate}


def save(path: str | os.PathLike[str], result: Solution | Estimate) -> None:
    """Write a `Solution` or an `Estimate` to one `.npz` file, replacing any that is there.

    NumPy alone can read the file. It holds no pickle, and records the settings, the
    key and the versions of the libraries.
    """
    checks.instance("result", result, Solution | Estimate, "jpos.solve(...)")
    if checks.is_traced(result) or np.ndim(result.result == RESULTS.successful):
        raise ValueError(
            "`result` must be one finished result. Call `save` outside `jit`, and pick one "
            "element of a `vmap` with `jax.tree.map(lambda leaf: leaf[i], result)`."
        )
    arrays: dict[str, np.ndarray] = {}
    # Version 3 adds the weights, so a result without them stays readable as version 2.
    has_weights = getattr(result, "weights", None) is not None
    apart = ["result", "_settings", "_plan", "_total_error"]
    apart += ["weights"] * (not has_weights)
    header = {
        "format": _FORMAT,
        "format_version": _VERSION if has_weights else 2,
        "kind": type(result).__name__,
        "result": name_of(result.result),
        "settings": result.settings,
        "plan": getattr(result, "plan", None),
        "versions": versions(),
        "fields": {
            field.name: _encode(getattr(result, field.name), field.name, arrays)
            for field in dataclasses.fields(result)
            if field.name not in apart
        },
        # Earlier releases refuse unknown fields, but not unknown keys.
        "total_error": _encode(getattr(result, "total_error", None), "total_error", arrays),
    }
    write_archive(Path(path), header, arrays)


def load(path: str | os.PathLike[str]) -> Solution | Estimate:
    """Read what `save` wrote.

    Arrays come back as NumPy arrays, so none loses precision. Pytree nodes other than
    dictionaries, lists and tuples come back as dictionaries of their children.
    """
    header, arrays = read_archive(Path(path), _FORMAT, _VERSION)
    try:
        fields = {name: _decode(node, arrays) for name, node in header["fields"].items()}
        if header["format_version"] == 1 and header["kind"] == "Solution":
            fields["replica_means"] = _only_replica(fields["mean"], header["settings"])
        if header.get("plan") is not None:
            fields["_plan"] = as_leaf(header["plan"])
        if header.get("total_error") is not None:
            fields["_total_error"] = Deferred(_decode(header["total_error"], arrays))
        return _KINDS[header["kind"]](
            **fields,
            result=getattr(RESULTS, header["result"]),
            _settings=Settings.restored(header["settings"]),
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: a part is missing ({error!r}).") from error


def _only_replica(mean: PyTree, settings: dict[str, Any]) -> PyTree | None:
    """Return `replica_means` for a file of version 1, which did not store them.

    They equal the mean if there was one replica, and are otherwise unknown: `None`.
    """
    is_known = settings["num_replicas"] == 1
    return jax.tree.map(lambda leaf: leaf[:, None], mean) if is_known else None


def versions() -> dict[str, str]:
    """Return the installed versions of jpos and of the libraries that it computes with."""

    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "unknown"

    return {name: version(name) for name in ("jpos", "jax", "jaxlib", "equinox", "numpy")}


def _encode(tree: PyTree, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return a JSON description of `tree`, and add its leaves to `arrays`.

    Each leaf is named by its path in the tree, starting from `name`.
    """
    if tree is None or type(tree) is int:
        return tree
    if type(tree) in (list, tuple):
        items = [_encode(item, f"{name}/{i}", arrays) for i, item in enumerate(tree)]
        return {type(tree).__name__: items}
    if jax.tree_util.all_leaves([tree]):
        name = portable(name)
        while name in arrays:
            name += "_"
        arrays[name] = np.asarray(tree)
        return {"array": name}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    pairs = []
    for path, child in children:
        key = getattr(path[0], "key", None)
        key = key if type(key) in (str, int) else jax.tree_util.keystr(path, simple=True)
        pairs.append([key, _encode(child, f"{name}/{key}", arrays)])
    return {"dict": pairs}


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> PyTree:
    """Rebuild a pytree from the description and the arrays that `_encode` made."""
    match node:
        case None | int():
            return node
        case {"array": name}:
            return arrays[name if name in arrays else portable(name)][()]
        case {"dict": pairs}:
            return {key: _decode(child, arrays) for key, child in pairs}
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
        case _:
            raise ValueError(f"unknown node {node!r}")
