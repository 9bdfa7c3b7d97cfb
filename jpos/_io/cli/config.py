"""Reading and checking a config file."""

import dataclasses
import difflib
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from jpos._problem.observables import Moments, Spectral
from jpos._sampling.methods import METHODS, Combined
from jpos._step.schemes.explicit import Euler, WeakOrder2
from jpos._step.schemes.implicit import Implicit

from .toml import odd_character, override, read_table

_METHODS = {kind.__name__: kind for kind in METHODS}
_SCHEMES = {kind.__name__: kind for kind in (Euler, Implicit, WeakOrder2)}
_FAMILIES = {kind.__name__: kind for kind in (Moments, Spectral)}

# The keys of `[solver]` that only go with fixed sizes, or only with a tolerance.
_FOR_SIZES = ("step_ts", "num_steps", "num_samples", "num_replicas", "num_saves")
_FOR_TOLERANCE = ("tol", "rtol", "max_seconds", "min_steps")
# The limits of a sweep and of `num_saves`. Each combination is built and traced before any
# runs, and each save time is a row of text.
_MAX_COMBINATIONS, _MAX_SAVES = 10_000, 1_000_000

_Positive = Annotated[float, Meta(gt=0)]
_Count = Annotated[int, Meta(ge=1, lt=2**31)]


class _SolverTable(msgspec.Struct):
    """The schema of the table `[solver]`."""

    t1: _Positive | None = None
    observables: str | list[str] | None = None
    method: str | None = None
    scheme: str | None = None
    total_error: bool = True
    step_ts: Annotated[list[int | float], Meta(min_length=2)] | None = None
    num_steps: _Count | None = None
    num_samples: _Count | None = None
    num_replicas: _Count | None = None
    num_saves: Annotated[int, Meta(ge=1, le=_MAX_SAVES)] | None = None
    tol: _Positive | None = None
    rtol: _Positive | None = None
    max_seconds: _Positive | None = None
    min_steps: _Count | None = None


class _File(msgspec.Struct):
    """The schema of a config file."""

    model: str
    solver: _SolverTable
    name: str | None = None
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 0
    precision: Literal["float32", "float64"] = "float64"
    checkpoint_seconds: _Positive = 5.0
    parameters: dict[str, Any] = msgspec.field(default_factory=dict)
    sweep: dict[str, Any] = msgspec.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Config:
    """A config file, checked and with its defaults filled in.

    Attributes:
        folder: The folder of the config, to which a model file's path is relative.
        model: The name of a built-in model, or `"file.py:name"`.
        name: The label of the output.
        seed: The seed of the random key.
        precision: `"float32"` or `"float64"`.
        checkpoint_seconds: The least time between checkpoints.
        parameters: The keyword arguments of the model.
        solver: The arguments of `solve` or of `estimate`, from the table `[solver]`.
        total_error: Whether a run with fixed sizes also measures its total error.
        sweep: The list of values of each swept parameter.
        all_devices: Whether to use all local devices, which the command line decides.
    """

    folder: Path
    model: str
    name: str
    seed: int
    precision: str
    checkpoint_seconds: float
    parameters: dict[str, Any]
    solver: dict[str, Any]
    total_error: bool
    sweep: dict[str, list[Any]]
    all_devices: bool = False

    @property
    def method_label(self) -> str | None:
        """The name of the method that is compared with plain Monte Carlo.

        It is `None` if the method is itself plain Monte Carlo.
        """
        method = self.solver.get("method", Combined())
        return None if method.has_independent_paths else method.label

    @property
    def asks_for_accuracy(self) -> bool:
        """Whether the config gives a tolerance instead of sizes."""
        return "num_steps" not in self.solver

    @property
    def is_steady(self) -> bool:
        """Whether the config asks for a steady state, by `t1 = inf`."""
        return self.solver["t1"] == math.inf


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """Read and check a config file, after applying the `KEY=VALUE` overrides of `--set`."""
    table = read_table(path)
    for assignment in overrides:
        override(table, assignment)
    solver_keys = _SolverTable.__struct_fields__
    if key := next((key for key in table if key in solver_keys), None):
        raise ValueError(f"`{key}` belongs in [solver], and is `solver.{key}` in --set.")
    check_names("key", table, _File.__struct_fields__)
    try:
        file = msgspec.convert(table, _File, strict=False)
    except msgspec.ValidationError as error:
        reason = re.sub(r" - at `\$\.(solver\.)?", " for `", str(error))
        reason = reason.replace(" | null", "")  # TOML has no null.
        raise ValueError(f"{path} is not valid. {reason}.") from error
    check_names("key in [solver]", table["solver"], solver_keys)
    return Config(
        folder=path.parent,
        model=file.model,
        name=file.model if file.name is None else file.name,
        seed=file.seed,
        precision=file.precision,
        checkpoint_seconds=file.checkpoint_seconds,
        parameters=file.parameters,
        solver=_arguments(file.solver),
        total_error=file.solver.total_error,
        sweep=_sweep(file.sweep),
    )


def check_names(kind: str, names: Collection[str], known: Collection[str]) -> None:
    """Raise if one of `names` is not `known`, and suggest the closest name that is."""
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean `{close[0]}`?" if close else ""
            hint += odd_character(name)
            raise ValueError(f"Unknown {kind} `{name}`.{hint} Known: {', '.join(known)}.")


def _sweep(table: dict[str, Any]) -> dict[str, list[Any]]:
    """Check the table `[sweep]`, and return its lists of values."""
    for key, values in table.items():
        if not (isinstance(values, list) and values):
            raise ValueError(
                f"`{key}` in [sweep] must be a parameter of the model with a list of "
                f"values, such as [0.5, 1.0], but is {values!r}."
            )
    if (count := math.prod(map(len, table.values()))) > _MAX_COMBINATIONS:
        raise ValueError(
            f"[sweep] has {count:,} combinations of `{'`, `'.join(table)}`; the limit is "
            f"{_MAX_COMBINATIONS:,}. Shorten the lists, or split the `sweep` over several "
            "runs."
        )

    def alike(values: list[Any]) -> list[Any]:
        """Make a list such as `[0.5, 1]` all floats, so that it compiles only once."""
        is_mixed = {type(value) for value in values} == {int, float}
        return list(map(float, values)) if is_mixed else values

    return {key: alike(values) for key, values in table.items()}


def _arguments(solver: _SolverTable) -> dict[str, Any]:
    """Return the arguments of `solve` or of `estimate`, if the table suits one of them."""
    stated = msgspec.structs.asdict(solver).items()
    table = {k: value for k, value in stated if value is not None and k != "total_error"}
    if solver.step_ts is not None:
        table.setdefault("num_steps", len(solver.step_ts) - 1)
    accuracy = "tol" in table or "rtol" in table
    if solver.t1 == math.inf and not accuracy:
        raise ValueError("`t1 = inf` needs `tol` or `rtol` instead of the sizes.")
    for key in ("t1",) if accuracy else ("t1", "num_steps", "num_samples"):
        if key not in table:
            alternative = "" if key == "t1" else ", or `tol` instead of the sizes"
            raise ValueError(f"[solver] needs `{key}`{alternative}.")
    for key in _FOR_SIZES if accuracy else _FOR_TOLERANCE:
        if key in table:
            reason = (
                "cannot go with `tol` or `rtol`" if accuracy else "needs `tol` or `rtol`"
            )
            raise ValueError(f"`{key}` {reason}. Remove it.")

    if (items := solver.observables) is not None:
        table["observables"] = list(map(_family, [items] if type(items) is str else items))
    for key, kinds in (("method", _METHODS), ("scheme", _SCHEMES)):
        if key in table:
            table[key] = _named(key, table[key].removesuffix("()"), kinds)()
    defaults = {"max_seconds": 600.0} if accuracy else {"num_replicas": 8, "num_saves": 20}
    return defaults | table


def _family(text: Any) -> Any:
    """Return the family of observables that text such as `"Moments(6)"` names."""
    match = re.fullmatch(r"\s*(\w+)\s*\(\s*(\d+)\s*\)\s*", str(text))
    if not match:
        raise ValueError(f'`observables` must look like "Moments(6)", but is {text!r}.')
    return _named("observables", match[1], _FAMILIES)(int(match[2]))


def _named(key: str, name: str, kinds: dict[str, Any]) -> Any:
    """Return the class in `kinds` that `name` means, ignoring case and underscores."""
    folded = {known.lower(): known for known in kinds}
    name = folded.get(name.strip().lower().replace("_", ""), name)
    check_names(f"`{key}`", [name], kinds)
    return kinds[name]
