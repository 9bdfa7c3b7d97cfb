"""`jpos run CONFIG.toml`."""

import argparse
import dataclasses
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax

from .._results.estimate import Estimate
from .._results.outcomes import RESULTS
from .._results.storage import save, versions
from .._run.progress import BAR
from . import report
from .checkpoint import Checkpoint
from .config import Config, read_config
from .model import load_model
from .run import run

_RESULT, _TABLE, _FIGURE, _CHECKPOINT = (
    "result.npz",
    "table.csv",
    "figure.png",
    "checkpoint.npz",
)
_FAILED, _MISSED_TOLERANCE, _INTERRUPTED = 1, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jpos", description="Parallel Optimized Sampling for stochastic equations."
    )
    parser.add_argument("--version", action="version", version=versions()["jpos"])
    command = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "run", help="solve the model that a config file describes"
    )
    command.add_argument("config", type=Path, metavar="CONFIG.toml")
    command.add_argument(
        "--out", type=Path, metavar="DIR", help="write results and checkpoints here"
    )
    mode = command.add_mutually_exclusive_group()
    mode.add_argument("--resume", action="store_true", help="continue the run in DIR")
    mode.add_argument("--overwrite", action="store_true", help="replace what is in DIR")
    options = parser.parse_args(argv)
    if options.out is None and (options.resume or options.overwrite):
        command.error("--resume and --overwrite need --out DIR")
    try:
        config = read_config(options.config)
        with jax.enable_x64(config.precision == "float64"):
            return _run(config, options.out, options.resume, options.overwrite)
    except KeyboardInterrupt:
        BAR.close()
        hint = " Continue with --resume." if options.out else ""
        print(f"jpos: interrupted.{hint}", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:  # A user's model can raise anything.
        BAR.close()
        print(f"jpos: error: {_describe(error)}", file=sys.stderr)
        return _FAILED


def _run(config: Config, out: Path | None, resume: bool, overwrite: bool) -> int:
    model, digest = load_model(config)
    checkpoint = Checkpoint(
        out and out / _CHECKPOINT, _identity(config, digest), config.checkpoint_seconds
    )
    if out is not None:
        _prepare(out, checkpoint, resume, overwrite)
    try:
        result, plain = run(config, model, checkpoint, progress=sys.stderr.isatty())
    except KeyboardInterrupt:
        checkpoint.write()
        raise
    except Exception:
        checkpoint.remove_if_empty()
        raise

    rows = report.tabulate(result, plain, model)
    if isinstance(result, Estimate):
        print(f"{config.name}\n{result}")
    else:
        sizes = "{num_replicas} x {num_samples} samples, {num_steps} steps"
        print(f"{config.name}: {sizes.format(**result.settings)}", end=", ")
        print(f"{int(result.stats['unmatched_steps'])} unmatched (± is sampling error)")
    print(f"\n{report.as_text(rows)}")
    if out is not None:
        checkpoint.write()
        settings = result._settings.extended(
            model=config.model, parameters=repr(config.parameters), seed=config.seed
        )
        save(out / _RESULT, dataclasses.replace(result, _settings=settings))
        report.write_csv(out / _TABLE, config.name, rows)
        report.write_figure(out / _FIGURE, config.name, result, model, rows)
        checkpoint.remove()
        print(f"\nWrote {_RESULT}, {_TABLE} and {_FIGURE} to {out}.")
    return 0 if result.result == RESULTS.successful else _MISSED_TOLERANCE


def _identity(config: Config, digest: str) -> dict[str, str]:
    """Everything that the result depends on."""
    parameters = {f"parameters.{key}": value for key, value in config.parameters.items()}
    solver = {key: value for key, value in config.solver.items() if key != "max_seconds"}
    top = {
        "model": (config.model, digest),
        "seed": config.seed,
        "precision": config.precision,
    }
    return {key: repr(value) for key, value in (top | parameters | solver).items()}


def _prepare(out: Path, checkpoint: Checkpoint, resume: bool, overwrite: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    names = (_CHECKPOINT, _RESULT, _TABLE, _FIGURE)
    present = [name for name in names if (out / name).exists()]
    if resume and _CHECKPOINT in present:
        checkpoint.resume()
    elif present and not overwrite:
        other = "--resume to continue that run, " if _CHECKPOINT in present else ""
        raise FileExistsError(
            f"{out / present[0]} exists. Pass {other}--overwrite to replace it, "
            "or another --out."
        )
    elif resume:
        print(
            f"jpos: no checkpoint in {out}; starting from the beginning.", file=sys.stderr
        )
    for name in names:  # A process that was killed while writing leaves these.
        for partial in out.glob(f".{name}.*.partial"):
            partial.unlink()


def _describe(error: Exception) -> str:
    """The message, with the line of the user's model if it came from there."""
    library = (str(Path(__file__).parents[1]), sys.prefix, sys.base_prefix, "<")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(library)]
    if not own:
        return str(error)
    return f"{own[-1].filename}, line {own[-1].lineno}: {type(error).__name__}: {error}"
