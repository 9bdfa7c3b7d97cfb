"""Reading and checking a config file."""

import dataclasses
import difflib
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from jpos._base import checks
from jpos._base.state import is_numbers
from jpos._problem.observables import Moments, Spectral
from jpos._sampling.methods import Combined, Independent, Individual, Sobol
from jpos._step.schemes.explicit import Euler, WeakOrder2
from jpos._step.schemes.implicit import Implicit

from .toml import odd_character, override, read_table

_METHODS = {kind.__name__: kind for kind in (Combined, Individual, Independent, Sobol)}
_SCHEMES = {kind.__name__: kind for kind in (Euler, Implicit, WeakOrder2)}
_FAMILIES = {kind.__name__: kind for kind in (Moments, Spectral)}

_TABLES = ("parameters", "solver", "sweep")
_TOP = ("model", "name", "seed", "precision", "checkpoint_seconds", *_TABLES)
_FOR_SIZES = ("step_ts", "num_steps", "num_samples", "num_replicas", "num_saves")
_FOR_TOLERANCE = ("tol", "rtol", "max_seconds", "min_steps")
_SOLVER = (
    "t1",
    "observables",
    "method",
    "scheme",
    "total_error",
    *_FOR_SIZES,
    *_FOR_TOLERANCE,
)
# Each combination is built and traced before any runs, and each save time is a row of text.
_MAX_COMBINATIONS, _MAX_SAVES = 10_000, 1_000_000


@dataclasses.dataclass(frozen=True)
class Config:
    """A checked config. `solver` holds arguments of `solve`, or of `estimate`."""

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

    @property
    def method_label(self) -> str | None:
        """What is compared with plain Monte Carlo, unless that is all that runs."""
        labels = {Independent: None, Sobol: "Sobol points"}
        return labels.get(type(self.solver.get("method")), "POS")

    @property
    def asks_for_accuracy(self) -> bool:
        return "num_steps" not in self.solver


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    table = read_table(path)
    for assignment in overrides:
        override(table, assignment)
    if key := next((key for key in table if key in _SOLVER), None):
        raise ValueError(f"`{key}` belongs in [solver], and is `solver.{key}` in --set.")
    check_names("key", table, _TOP)
    model = _typed(table, "model", str, None)
    precision = _typed(table, "precision", str, "float64")
    checks.choice("precision", precision, ("float32", "float64"))
    seed = table.get("seed", 0)
    if type(seed) not in (int, float) or not 0 <= seed < 2**32 or seed % 1:
        raise ValueError(f"`seed` must be an integer from 0 to 2**32 - 1, but is {seed!r}.")
    interval = checks.positive("checkpoint_seconds", table.get("checkpoint_seconds", 5))
    solver = _typed(table, "solver", dict, None)
    check_names("key in [solver]", solver, _SOLVER)
    total_error = _typed(solver, "total_error", bool, True)
    solver.pop("total_error", None)
    return Config(
        folder=path.parent,
        model=model,
        name=_typed(table, "name", str, model),
        seed=int(seed),
        precision=precision,
        checkpoint_seconds=interval,
        parameters=_typed(table, "parameters", dict, {}),
        solver=_solver(solver),
        total_error=total_error,
        sweep=_sweep(_typed(table, "sweep", dict, {})),
    )


def check_names(kind: str, given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean `{close[0]}`?" if close else ""
            hint += odd_character(name)
            raise ValueError(f"Unknown {kind} `{name}`.{hint} Known: {', '.join(known)}.")


def _typed(table: dict[str, Any], key: str, kind: type, default: Any) -> Any:
    value = table.get(key, default)
    if not isinstance(value, kind):
        wanted = {dict: f"a table, `[{key}]`", str: "text in quotes", bool: "true or false"}
        found = "is missing" if value is None else f"is {value!r}"
        raise ValueError(f"`{key}` must be {wanted[kind]}, but {found}.")
    return value


def _sweep(table: dict[str, Any]) -> dict[str, list[Any]]:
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
        """In `[0.5, 1]` the one is a float too, and so needs no code of its own."""
        is_mixed = {type(value) for value in values} == {int, float}
        return list(map(float, values)) if is_mixed else values

    return {key: alike(values) for key, values in table.items()}


def _solver(table: dict[str, Any]) -> dict[str, Any]:
    if "step_ts" in table:
        times = table["step_ts"]
        if not (isinstance(times, list) and len(times) > 1 and is_numbers(times)):
            raise ValueError(
                f"`step_ts` must be a list of times from 0 to `t1`, not {times!r}."
            )
        table = table | {"num_steps": table.get("num_steps", len(times) - 1)}
    accuracy = "tol" in table or "rtol" in table
    for key in ("t1",) if accuracy else ("t1", "num_steps", "num_samples"):
        if key not in table:
            other = "" if key == "t1" else ", or `tol` instead of the sizes"
            raise ValueError(f"[solver] needs `{key}`{other}.")
    for key in _FOR_SIZES if accuracy else _FOR_TOLERANCE:
        if key in table:
            reason = (
                "cannot go with `tol` or `rtol`" if accuracy else "needs `tol` or `rtol`"
            )
            raise ValueError(f"`{key}` {reason}. Remove it.")

    defaults = {"max_seconds": 600} if accuracy else {"num_replicas": 8, "num_saves": 20}
    solver: dict[str, Any] = {}
    for key, value in (defaults | table).items():
        if key == "observables":
            items = value if isinstance(value, list) else [value]
            solver[key] = [_family(item) for item in items]
        elif key == "step_ts":
            solver[key] = value
        elif key in ("method", "scheme"):
            kinds = _METHODS if key == "method" else _SCHEMES
            solver[key] = _named(key, str(value).removesuffix("()"), kinds)()
        else:
            is_count = key.startswith(("num_", "min_"))
            check = checks.count if is_count else checks.positive
            solver[key] = check(key, value)
    if solver.get("num_saves", 1) > _MAX_SAVES:
        raise ValueError(
            f"`num_saves` is {solver['num_saves']:,}; the limit is {_MAX_SAVES:,}. Lower "
            "it."
        )
    return solver


def _family(text: Any) -> Any:
    found = re.fullmatch(r"\s*(\w+)\s*\(\s*(\d+)\s*\)\s*", str(text))
    if not found:
        raise ValueError(f'`observables` must look like "Moments(6)", but is {text!r}.')
    return _named("observables", found[1], _FAMILIES)(int(found[2]))


def _named(key: str, name: str, kinds: dict[str, Any]) -> Any:
    folded = {known.lower(): known for known in kinds}
    name = folded.get(name.strip().lower().replace("_", ""), name)
    check_names(f"`{key}`", [name], kinds)
    return kinds[name]
