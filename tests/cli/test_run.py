import csv
import functools
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from commands import CONFIG, OWN, rows_of, run, write, write_model
from helpers import QUICK, assert_close, solve_model

import jpos
from jpos._io.cli.main import main


@pytest.mark.slow
def test_run_prints_and_writes_what_solve_gives(tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["run", write(tmp_path), "--out", str(out)]) == 0
    assert "plain Monte Carlo" in capsys.readouterr().out
    assert sorted(path.name for path in out.iterdir()) == [
        "figure.png",
        "result.npz",
        "table.csv",
    ]

    model = jpos.models.ornstein_uhlenbeck(g=0.4)
    sizes = {"num_steps": 100, "num_samples": 256, "num_replicas": 2, "ts": [0, 0.5, 1]}
    expected = solve_model(model, key=jax.random.key(3), **sizes, **QUICK)
    assert_close(jpos.load(out / "result.npz").mean, expected.mean, rtol=1e-10)
    rows = list(csv.DictReader((out / "table.csv").read_text().splitlines()))
    row = next(row for row in rows if (row["quantity"], row["t"]) == ("x^2", "1.0"))
    assert row["name"] == "'=1+1"
    assert_close(float(row["value"]), float(row["exact"]), atol=1e-2)

    before = (out / "result.npz").read_bytes()
    other = write(tmp_path, CONFIG.replace("seed = 3", "seed = 4"))
    assert main(["run", other, "--out", str(out)]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (out / "result.npz").read_bytes() == before
    assert main(["run", other, "--out", str(out), "--overwrite"]) == 0
    assert jpos.load(out / "result.npz").settings["seed"] == 4


def test_a_user_model_with_a_tolerance(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jpos\n"
        "def decay(rate):\n"
        "    sde = jpos.SDE(lambda t, x, args: -rate * x, lambda t, x, args: 1.0)\n"
        "    return jpos.models.Model(sde, jpos.Samples([1.0] * 3))\n"
    )
    text = (
        'model = "mine.py:decay"\nparameters.rate = 2\n'
        '[solver]\nt1 = 1\ntol = 1e-4\nobservables = "Moments(1)"'
    )
    assert main(["run", write(tmp_path, text), "--out", str(tmp_path)]) == 0
    assert_close(jpos.load(tmp_path / "result.npz").value, np.exp(-2), atol=1e-4)


def test_the_total_error_covers_the_step_error_and_sets_the_digits(tmp_path, capsys):
    write(tmp_path, CONFIG.replace("total_error = false", ""))
    assert run(tmp_path, "--set", "solver.num_steps=20") == 0
    for row in rows_of(tmp_path)[10:]:
        for prefix in ("", "plain_"):
            miss = abs(float(row[f"{prefix}value"]) - float(row["exact"]))
            assert miss <= float(row[f"{prefix}total_error"])
    row = rows_of(tmp_path)[-8]
    miss = abs(float(row["value"]) - float(row["exact"]))
    assert 1e6 * float(row["error"]) < miss > 0.75 * float(row["total_error"])
    # Euler's mean is 2.5 - 2 * 0.98**20 = 1.164784, and the exact one 1.159360.
    assert re.search(r"\nx\^1 +1\.1648 ± 7\.0e-03 ", capsys.readouterr().out)


def test_plain_monte_carlo_alone_has_one_column(tmp_path, capsys):
    write(tmp_path, OWN)
    write_model(tmp_path)
    assert run(tmp_path) == 0
    printed = capsys.readouterr().out
    assert re.search(r"\nt = 1 +plain Monte Carlo\n", printed)
    assert "leaves out the step error" in printed


def test_a_run_that_blew_up_is_not_in_the_way_of_a_better_one(tmp_path, capsys):
    write(tmp_path, OWN.replace("num_steps = 4", "num_steps = 16"))
    write_model(tmp_path, "-40 * x**3")
    assert run(tmp_path) == 1
    error = capsys.readouterr().err
    assert "throw" not in error
    assert run(tmp_path, *re.search(r"(--set) (\S+),", error).groups()) == 0


def test_a_model_imports_its_neighbour(tmp_path):
    write(tmp_path, OWN)
    write_model(tmp_path, "beside.SPEED", "import beside")
    for speed in (2.0, 30.0):
        (tmp_path / "beside.py").write_text(f"SPEED = {speed}")
        assert run(tmp_path, "--overwrite") == 0
        assert float(rows_of(tmp_path)[-1]["value"]) == 1 + speed
    assert str(tmp_path) not in sys.path


@pytest.mark.parametrize(
    ("drift", "remedy"),
    [("np.interp(x, [0, 1], [1, 0])", "jnp.interp"), ("1 if t < 0.5 else 0", "jnp.where")],
)
def test_a_drift_that_jax_cannot_trace_is_named_with_its_line(
    tmp_path, capsys, drift, remedy
):
    write(tmp_path, OWN)
    write_model(tmp_path, drift)
    assert run(tmp_path) == 1
    assert re.search(f"mine.py, line 4: .*`drift`.*{remedy}", capsys.readouterr().err)


def test_a_second_process_compiles_nothing_even_after_damage_and_ascii_is_enough(tmp_path):
    write_model(tmp_path)
    command = [
        sys.executable,
        "-m",
        "jpos",
        "run",
        write(tmp_path, f'name = "café"\n{OWN}'),
    ]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    environment |= {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    environment = {k: v for k, v in environment.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    launch = functools.partial(
        subprocess.run, command, env=environment, capture_output=True, check=True
    )
    first = launch()
    max(tmp_path.glob("jpos/*/*-cache"), key=os.path.getsize).write_bytes(b"cut")
    assert b"Error reading" not in launch().stderr
    second = launch()
    assert b"caf\\xe9" in first.stdout
    assert b"+/-" in first.stdout
    assert second.stderr.count(b"cache hit") == second.stderr.count(b"Finished XLA") > 0


def test_the_files_are_written_if_the_reader_of_the_output_has_left(tmp_path):
    write_model(tmp_path)
    command = [sys.executable, "-m", "jpos", "run", write(tmp_path, OWN), "--out", tmp_path]
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        subprocess.run(command, stdout=pipe, stderr=pipe, check=True)
    assert_close(jpos.load(tmp_path / "result.npz").mean[-1], 0.75**4, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_steady_state_on_all_devices(tmp_path, capsys):
    config = 'model = "ornstein_uhlenbeck"\n[solver]\nt1 = inf\nrtol = 0.02\n'
    arguments = ["run", write(tmp_path, config), "--out", str(tmp_path / "out")]
    assert main([*arguments, "--all-devices"]) == 0
    assert "t = inf" in capsys.readouterr().out
    found = jpos.load(tmp_path / "out" / "result.npz")
    assert abs(found.value["x^2"] - 25.625) <= found.error["x^2"] + 1e-9
    assert main([*arguments, "--resume"]) == 0
