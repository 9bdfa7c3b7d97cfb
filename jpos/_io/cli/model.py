"""Loading the model that a config names, from `jpos.models` or from a Python file."""

import contextlib
import hashlib
import importlib
import inspect
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jpos import models

from .config import check_names

BUILT_IN = {name: getattr(models, name) for name in models.__all__ if name != "Model"}


class Source(NamedTuple):
    """A model as a config names it, before its parameters are set.

    Attributes:
        name: The name of a built-in model, or `"file.py:name"`.
        maker: A `Model`, or a function of the parameters that returns one.
        digest: The SHA-256 digest of the model's file; empty for a built-in model.
    """

    name: str
    maker: Any
    digest: str

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        is_fixed = isinstance(self.maker, models.Model)
        return {} if is_fixed else dict(inspect.signature(self.maker).parameters)

    def build(self, values: dict[str, Any]) -> models.Model:
        """Check the parameter `values`, and return the model that has them."""
        if not any(
            parameter.kind == parameter.VAR_KEYWORD
            for parameter in self.parameters.values()
        ):
            check_names("parameter", values, self.parameters)
        for key, value in values.items():
            if self.name in BUILT_IN and type(value) not in (int, float):
                raise ValueError(f"The parameter `{key}` must be a number, not {value!r}.")
        model = self.maker if isinstance(self.maker, models.Model) else self.maker(**values)
        if not isinstance(model, models.Model):
            raise TypeError(
                f"`model` = {self.name!r} must be, or return, a `jpos.models.Model(sde, "
                f"initial)`, but gave a {type(model).__name__}."
            )
        return model


@contextlib.contextmanager
def source_of(model: str, folder: Path) -> Iterator[Source]:
    """Yield the `Source` that `model` names, running its file if it has one.

    The file's path is relative to `folder`. While the context is open, the file can import
    the modules beside it.
    """
    if model.endswith(".py"):
        raise ValueError(
            f'`model` must say what to take from the file, as "file.py:name". Write '
            f'"{model}:name", with the name of a `Model` or of a function that returns one.'
        )
    file, _, name = model.rpartition(":")
    if not file:
        check_names("`model`", [name], BUILT_IN)
        yield Source(name, BUILT_IN[name], "")
        return
    path = folder / file
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    with _importing_from(path.resolve().parent):
        candidates = {
            key: value
            for key, value in runpy.run_path(str(path)).items()
            if callable(value) or isinstance(value, models.Model)
        }
        check_names("`model`", [name], candidates)
        yield Source(model, candidates[name], digest)


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Put `folder` on the import path, and afterwards forget the modules found there."""
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        # Another run in this process must see its own neighbours.
        for name in sys.modules.keys() - before:
            top = folder / name.partition(".")[0]
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            if file == top.with_suffix(".py") or top in file.parents:
                del sys.modules[name]
