"""Finding the model that a config names."""

import hashlib
import inspect
import runpy
from typing import Any

from .. import models
from .config import Config, check_names


def load_model(config: Config) -> tuple[models.Model, str]:
    """The model, and a digest of the user's file if it comes from one."""
    file, _, name = config.model.rpartition(":")
    if file:
        path = config.folder / file
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        known = {
            key: value
            for key, value in runpy.run_path(str(path)).items()
            if callable(value) or isinstance(value, models.Model)
        }
    else:
        digest, known = "", {key: getattr(models, key) for key in models.__all__}
        del known["Model"]
        for key, value in config.parameters.items():
            if type(value) not in (int, float):
                raise ValueError(f"The parameter `{key}` must be a number, not {value!r}.")
    check_names("`model`", [name], known)
    model = _build(known[name], config.parameters)
    if not isinstance(model, models.Model):
        raise TypeError(
            f"`model` = {config.model!r} must be, or return, a `jpos.models.Model(sde, "
            f"initial)`, but gave a {type(model).__name__}."
        )
    return model, digest


def _build(source: Any, parameters: dict[str, Any]) -> Any:
    if isinstance(source, models.Model):
        check_names("parameter", parameters, ())
        return source
    accepted = inspect.signature(source).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in accepted.values()):
        check_names("parameter", parameters, accepted)
    return source(**parameters)
