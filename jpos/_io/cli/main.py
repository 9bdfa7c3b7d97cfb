"""The entry point of the command, and the arguments of `jpos init` and `jpos run`."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax

from jpos._io.storage import versions
from jpos._run.loop.monitor import BAR

from .cache import persistent_cache
from .config import read_config
from .console import complain, describe, plain_warnings, say
from .execute import FAILED, execute
from .model import BUILT_IN, source_of
from .template import template

# The exit code after Ctrl-C.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. An error is printed without a traceback."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.out is None and (options.resume or options.overwrite):
        parser.error("--resume and --overwrite need --out DIR")
    try:
        return options.command(options)
    except KeyboardInterrupt:
        BAR.close()
        complain("interrupted." + (" Continue with --resume." if options.out else ""))
        return _INTERRUPTED
    except Exception as error:  # A user's model can raise anything.
        BAR.close()
        complain(f"error: {describe(error)}")
        return FAILED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jpos", description="Parallel Optimized Sampling for stochastic equations."
    )
    parser.add_argument("--version", action="version", version=versions()["jpos"])
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    init = commands.add_parser("init", help="print a config to start from")
    init.set_defaults(command=_init, out=None, resume=False, overwrite=False)
    init.add_argument(
        "model",
        nargs="?",
        default="ornstein_uhlenbeck",
        metavar="MODEL",
        help=f"file.py:name, or one of {', '.join(BUILT_IN)} (default: %(default)s)",
    )

    run = commands.add_parser("run", help="solve the model that a config file describes")
    run.set_defaults(command=_run)
    run.add_argument("config", type=Path, metavar="CONFIG.toml")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the config, as in solver.num_steps=400; may be repeated",
    )
    run.add_argument(
        "--out", type=Path, metavar="DIR", help="write results and checkpoints"
    )
    run.add_argument(
        "--all-devices",
        action="store_true",
        help="share the work for a tolerance among all local devices",
    )
    mode = run.add_mutually_exclusive_group()
    mode.add_argument("--resume", action="store_true", help="continue the run in DIR")
    mode.add_argument("--overwrite", action="store_true", help="replace what is in DIR")
    return parser


def _init(options: argparse.Namespace) -> int:
    with source_of(options.model, Path()) as source:
        say(template(source).rstrip())
    return 0


def _run(options: argparse.Namespace) -> int:
    config = read_config(options.config, options.set)
    if options.all_devices and not config.asks_for_accuracy:
        raise ValueError("--all-devices needs `tol` or `rtol` instead of the sizes.")
    config = dataclasses.replace(config, all_devices=options.all_devices)
    with (
        jax.enable_x64(config.precision == "float64"),
        plain_warnings(),
        persistent_cache(),
        source_of(config.model, config.folder) as source,
    ):
        return execute(config, source, options.out, options.resume, options.overwrite)
