"""A plugin that decides in which order the files run, and which run on the newest JAX."""

import collections
import json
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
DURATIONS = TESTS / "durations.json"
# What jpos reads from a trace depends on JAX's primitives, which change between releases.
READ_TRACES = [
    "accuracy/test_unseen.py",
    "derivatives/test_missed.py",
    "derivatives/test_steps_and_kinks.py",
    "derivatives/test_thresholds.py",
    "equation/test_analysis.py",
    "equation/test_batching.py",
    "equation/test_histogram.py",
    "equation/test_signatures.py",
    "equation/test_tracing.py",
    "results/test_plan.py",
    "run/test_programs.py",
    "run/test_stratonovich.py",
]
SAMPLE = [
    "accuracy/test_sampler.py",
    "cli/test_run.py",
    "ensemble/test_random.py",
    "events/test_reflecting.py",
    "interacting/test_splitting.py",
    "methods/test_sobol.py",
    "results/test_storage.py",
    "run/test_kernel.py",
    "schemes/test_amplification.py",
    "test_solve.py",
    "test_static.py",
]

_seconds = collections.Counter()


def pytest_addoption(parser):
    parser.addoption(
        "--record-durations", action="store_true", help=f"update {DURATIONS.name}"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers finish together."""
    durations = json.loads(DURATIONS.read_text())
    for item in items:
        if _file_of(item.nodeid) in READ_TRACES + SAMPLE:
            item.add_marker("newest")
    items.sort(key=lambda item: -durations.get(_file_of(item.nodeid), 0))


def pytest_runtest_logreport(report):
    _seconds[_file_of(report.nodeid)] += report.duration


def pytest_terminal_summary(config):
    if config.getoption("record_durations"):
        recorded = json.loads(DURATIONS.read_text())
        recorded |= {name: round(seconds) for name, seconds in _seconds.items()}
        DURATIONS.write_text(json.dumps(recorded, indent=2, sort_keys=True) + "\n")


def _file_of(nodeid):
    return nodeid.partition("::")[0].removeprefix("tests/")
