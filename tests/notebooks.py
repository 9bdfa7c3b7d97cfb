"""Run by `make examples`, through pytest so that each worker keeps to its own core."""

import os
import subprocess
from pathlib import Path

import compiling
import pytest

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs(path):
    """The first compiles exactly as it does for a user."""
    flags = {} if path == NOTEBOOKS[0] else {"XLA_FLAGS": compiling.QUICK_FLAGS}
    command = ["jupyter-execute", "--timeout=600", path]
    subprocess.run(command, env=os.environ | flags, check=True)
