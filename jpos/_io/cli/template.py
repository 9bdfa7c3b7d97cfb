"""The config that `jpos init` prints."""

import inspect
import json
from typing import Any

from jpos._sampling.methods import METHODS

from .model import BUILT_IN, Source

_TEMPLATE = """\
{about}
model = {model}  # One of jpos.models, or "file.py:name" beside this file.
# name = "a label for the output"
seed = 0
precision = "float64"  # Or "float32".
checkpoint_seconds = 5  # The least time between checkpoints, with --out.

[parameters]  # Keyword arguments of the model.
{parameters}

[solver]
t1 = {t1}  # The final time; the start is 0. With a tolerance, inf is the steady state.
num_steps = {num_steps}  # Equal steps. More cut the step error.
num_samples = 4096  # Paths in one ensemble. More cut the sampling error and the bias.
num_replicas = 8  # Independent ensembles, whose spread gives the sampling error.
num_saves = 20  # Equal intervals between the times in table.csv.
total_error = true  # With false it is faster, but finds the sampling error alone.
# method = "Combined"  # Or {methods} (plain Monte Carlo).
# scheme = "WeakOrder2"  # Or "Euler", or "Implicit" for a stiff drift.
# observables = "Moments(4)"  # What is constrained. By default it is chosen.

# To have the sizes chosen, give tol or rtol in place of the four that begin with num_.
# tol = 1e-4  # The absolute error allowed, at 95% confidence.
# rtol = 1e-4  # The relative error allowed.
# max_seconds = 600  # When to give up.
# min_steps = 20  # No run takes fewer steps.

# [sweep]  # Lists of values for parameters. Every combination is run.
# {swept}
"""


def template(source: Source) -> str:
    """Return a config for the model of `source`, with its default parameters filled in."""
    defaults = {
        name: parameter.default
        for name, parameter in source.parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }
    real = [(name, value) for name, value in defaults.items() if type(value) is float]
    name, value = real[0] if real else ("rate", 1.0)
    # Where only the steady state is known, the run is long enough to compare with it.
    is_steady = source.name in BUILT_IN and source.build({}).steady is not None
    about = inspect.getdoc(source.maker) if inspect.isfunction(source.maker) else None
    lines = (about or "A config for `jpos run`.").replace("`", "").splitlines()
    return _TEMPLATE.format(
        about="\n".join(f"# {line}".rstrip() for line in lines),
        model=json.dumps(source.name, ensure_ascii=False),
        methods=", ".join(json.dumps(kind.__name__) for kind in METHODS[1:]),
        parameters="\n".join(map(_assignment, defaults, defaults.values())),
        t1=20.0 if is_steady else 1.0,
        num_steps=800 if is_steady else 100,
        swept=f"{name} = {[value / 2, value] if value else [0.0, 1.0]}",
    )


def _assignment(name: str, default: Any) -> str:
    """Return a parameter's line of TOML, commented out if its default cannot be written."""
    if type(default) in (int, float):
        return f"{name} = {default!r}"
    if type(default) in (bool, str):
        return f"{name} = {json.dumps(default, ensure_ascii=False)}"
    is_required = default is inspect.Parameter.empty
    return f"# {name} = ...  # {'Required' if is_required else 'Optional'}."
