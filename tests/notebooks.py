"""Run by `make notebooks`, through pytest so that each worker keeps to its own core."""

import subprocess
from pathlib import Path

import pytest

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs(path):
    subprocess.run(["jupyter-execute", "--timeout=600", path], check=True)
