import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_benchmark_imports():
    # In a process of their own, because they configure JAX; `devices` must do so first.
    names = ["devices", *(path.stem for path in ROOT.glob("benchmarks/[a-z]*.py"))]
    names += [f"paper.{path.stem}" for path in ROOT.glob("benchmarks/paper/[a-z]*.py")]
    code = "import " + ", ".join(f"benchmarks.{name}" for name in names)
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_every_ablation_patches_a_name_that_exists(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    for mechanism in importlib.import_module("benchmarks.switches_off").MECHANISMS.values():
        assert all(pkgutil.resolve_name(f"jpos.{name}") for name in mechanism.patches)
