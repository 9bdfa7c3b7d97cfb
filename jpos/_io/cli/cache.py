"""JAX's persistent compilation cache, so that only a problem's first run must compile."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

# The size of the cache, beyond which JAX removes the entries that were used longest ago.
_MAX_BYTES = 2**30


@contextlib.contextmanager
def persistent_cache() -> Iterator[None]:
    """Keep compiled code on disk while the context is open.

    What the user has set in JAX's own options takes precedence.
    """
    before, folder = dict(jax.config.values), None
    wanted: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": 0.0}
    if not before["jax_compilation_cache_dir"] and before["jax_enable_compilation_cache"]:
        folder = _default_folder()
        wanted["jax_compilation_cache_dir"] = folder
        wanted["jax_compilation_cache_max_size"] = _MAX_BYTES
    options = {
        name: value for name, value in wanted.items() if name.upper() not in os.environ
    }
    _configure(options)
    try:
        with _without_damaged_entries(folder):
            yield
    finally:
        _configure({name: before[name] for name in options})


@contextlib.contextmanager
def _without_damaged_entries(folder: str | None) -> Iterator[None]:
    """Delete the cache entries in `folder` that JAX warns about.

    JAX warns of an entry that it cannot read, but never replaces that entry.
    """
    show = warnings.showwarning

    def on_warning(message: Warning | str, *location: Any) -> None:
        if folder is None or "persistent compilation cache" not in str(message):
            return show(message, *location)
        # The message names the program, with which the names of its entries begin.
        name = re.search(r"entry for '(\w+)'", str(message))
        for entry in Path(folder).glob(f"{name[1] if name else '[!.]'}*"):
            entry.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.showwarning = on_warning
        yield


def _default_folder() -> str | None:
    """Return the cache folder for this user and processor; `None` if unwritable."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jpos"
        # The cache holds code that will be run, so it is the user's alone.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder / _processor()) if os.access(folder, os.W_OK) else None


def _processor() -> str:
    """Return a name for the processor's instruction set.

    The nodes of a cluster share a home folder, but may not share an instruction set.
    """
    numpy_config: Any = np.show_config(mode="dicts")
    features = repr((platform.machine(), numpy_config.get("SIMD Extensions")))
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _configure(options: dict[str, Any]) -> None:
    for name, value in options.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
