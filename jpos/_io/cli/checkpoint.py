"""The state of an unfinished run, kept on disk."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from jpos._io.files import portable, read_archive, write_archive

_FORMAT, _VERSION = "jpos checkpoint", 2
# Writing may take at most about this share of the run's time.
_MAX_WRITING_SHARE = 0.1


class Checkpoint:
    """Named pytrees that are written to `path` at intervals, so that a run can resume.

    `put` writes at most once in `interval` seconds, and less often if writing is slow. The
    file also records the `identity` of the problem. Without a path, nothing is written.
    """

    def __init__(self, path: Path | None, identity: dict[str, str], interval: float):
        self._path, self._identity, self._interval = path, identity, interval
        self._arrays: dict[str, Any] = {}
        self._due = 0.0

    @property
    def is_empty(self) -> bool:
        return not self._arrays

    def resume(self) -> dict[str, str]:
        """Read the file, and return the identity that it was written with."""
        assert self._path is not None
        header, arrays = read_archive(self._path, _FORMAT, _VERSION)
        self._arrays = {portable(name): array for name, array in arrays.items()}
        return header["identity"]

    def migrate(self, migration: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        """Replace the entries by what `migration` makes of them."""
        self._arrays = migration(self._arrays)

    def holds_any(self, pattern: str) -> bool:
        """Return whether the whole name of any entry matches the regex `pattern`."""
        return any(re.fullmatch(pattern, name) for name in self._arrays)

    def get(self, name: str, fresh: PyTree) -> PyTree:
        """Return `fresh`, with each leaf that was kept under `name` in place of its own."""
        return jax.tree.map_with_path(
            lambda path, leaf: self._arrays.get(_entry(name, path), leaf),
            fresh,
        )

    def put(self, name: str, tree: PyTree) -> None:
        """Keep `tree` under `name`, and write the file if a write is due."""
        leaves = jax.tree.leaves_with_path(tree)
        # One assignment, so that Ctrl-C cannot leave half of a tree updated.
        self._arrays = self._arrays | {_entry(name, path): leaf for path, leaf in leaves}
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        if self._path is None:
            return
        header = {"format": _FORMAT, "format_version": _VERSION, "identity": self._identity}
        arrays, start = jax.device_get(self._arrays), time.monotonic()
        write_archive(self._path, header, arrays)
        end = time.monotonic()
        self._due = end + max(self._interval, (end - start) / _MAX_WRITING_SHARE)

    def remove(self) -> None:
        if self._path is not None:
            self._path.unlink(missing_ok=True)


def _entry(name: str, path: Any) -> str:
    """Return the name in the archive of the leaf at `path` in the tree `name`."""
    return portable(name + jax.tree_util.keystr(path))
