import re

import jax
import numpy as np
import pytest
from commands import CONFIG, OWN, rows_of, run, write, write_model
from helpers import assert_close

import jpos


def final_rows(folder):
    return [row for row in rows_of(folder) if row["t"] == "1.0"]


def test_a_sweep_of_closures_compiles_once_for_each_shape(tmp_path, caplog):
    write(tmp_path, OWN + "[sweep]\nrate = [1, 0.5, 2.0]\nsize = [1, 2]")
    drift, start = (
        "-1j * np.full(size, np.sqrt(rate)) * x",
        "jpos.Point(np.full(size, rate))",
    )
    write_model(tmp_path, drift, rest=start)
    with jax.log_compiles():
        assert run(tmp_path) == 0
    assert caplog.text.count("Finished XLA compilation of jit(_block)") == 2
    rows = [row for row in final_rows(tmp_path) if row["quantity"] == "Im value[0]"]
    assert [row["size"] for row in rows] == ["1", "2"] * 3
    rate, value = (np.array([float(row[key]) for row in rows]) for key in ("rate", "value"))
    assert_close(value, (rate * (1 - 0.25j * rate**0.5) ** 4).imag, atol=1e-12)
    assert jpos.load(tmp_path / "out" / "result-5.npz").samples.shape == (2, 8, 2)


def test_a_sweep_resumes_and_replaces_an_older_one(tmp_path, interrupt_after):
    write(tmp_path, OWN + "[sweep]\nrate = [1.0, 2.0, 3.0]")
    write_model(tmp_path)
    # Each run has four steps and two saves.
    actions = interrupt_after(3 * 6)
    assert run(tmp_path) == 130
    assert run(tmp_path, "--resume") == 0
    runs = [f"{case}/pos/{replica}" for case in range(3) for replica in range(2)]
    assert actions == np.repeat(runs, 6).tolist()
    values = np.array([float(row["value"]) for row in final_rows(tmp_path)])
    assert_close(values, (1 - np.array([1, 2, 3]) / 4) ** 4, atol=1e-12)
    assert run(tmp_path, "--overwrite", "--set", "sweep.rate=[1.0]") == 0
    assert [path.name for path in (tmp_path / "out").glob("result*")] == ["result-0.npz"]


def test_one_case_that_blows_up_does_not_lose_the_others(tmp_path, capsys):
    write(tmp_path, OWN + "[sweep]\nrate = [1e200, 2.0]")
    write_model(tmp_path)
    assert run(tmp_path) == run(tmp_path, "--resume") == 1
    assert "for rate = 1e+200" in capsys.readouterr().err
    assert [row["rate"] for row in final_rows(tmp_path)] == ["2.0"]


def test_numbered_files_of_the_user_are_left_alone(tmp_path):
    write(tmp_path, OWN)
    write_model(tmp_path)
    out = tmp_path / "out"
    out.mkdir()
    (out / "result-2025.npz").write_text("not ours")
    assert run(tmp_path) == 0
    (out / "result-7.npz").write_bytes((out / "result.npz").read_bytes())
    assert run(tmp_path, "--overwrite", "--set", "seed=1") == 0
    assert run(tmp_path, "--resume", "--set", "seed=1") == 0
    assert (out / "result-2025.npz").read_text() == "not ours"
    assert jpos.load(out / "result-7.npz").settings["seed"] == 0


def test_a_sweep_of_a_field_compiles_once_and_knows_its_operator(tmp_path, caplog, capsys):
    write(tmp_path, OWN + "[sweep]\nrate = [1.0, 3.0]")
    (tmp_path / "k.txt").write_text("1")
    (tmp_path / "mine.py").write_text(
        "import pathlib, jpos, numpy as np\n"
        "def model(rate):\n"
        "    grid = jpos.Grid(4, np.pi, 'dirichlet')\n"
        "    factor = float(pathlib.Path(__file__).with_name('k.txt').read_text())\n"
        "    linear = grid.operator(-factor * rate * grid.k2)\n"
        "    sde = jpos.SDE(lambda t, x, a: 0.0, lambda t, x, a: 0.0, linear=linear)\n"
        "    start = jpos.Point(np.sin(grid.x[0]))\n"
        "    return jpos.models.Model(sde, start, lambda t, x, a: (x**2).mean())\n"
    )
    with jax.log_compiles():
        assert run(tmp_path) == 0
    assert caplog.text.count("Finished XLA compilation of jit(_block)") == 1
    values = np.array([float(row["value"]) for row in final_rows(tmp_path)])
    assert_close(values, np.exp([-2, -6]) / 2, rtol=1e-12)
    (tmp_path / "k.txt").write_text("2")
    assert run(tmp_path, "--resume") == 1
    assert "have changed" in capsys.readouterr().err


def test_text_is_drawn_as_text(tmp_path, capsys):
    # Warnings are errors here, also matplotlib's for a character that its font lacks.
    texts = r"['$\oops_$', '随机', '" + "long " * 60 + "']"
    write(tmp_path, f"name = '双阱 $\\x$'\n{OWN}[sweep]\nsize = {texts}\nrate = ['$\\y^$']")
    write_model(
        tmp_path, "-x", rest="jpos.Point(1.0), lambda t, x, args: {'$\\\\z_$ 值': x}"
    )
    assert run(tmp_path) == 0
    assert (tmp_path / "out" / "figure.png").stat().st_size > 10_000
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([f"sweep.{name}={[*range(1, 1001)]}" for name in "fgb"], "limit is 10,000"),
        (
            ["solver.num_samples=1e9", "solver.num_replicas=1e3"],
            "`num_samples`.* of memory",
        ),
        (["solver.num_replicas=1e9"], "`num_replicas`.* TB of memory"),
        (["solver.num_replicas=2e5"], "`num_replicas`.* limit is 100,000"),
        (["solver.num_saves=1e9"], "<= 1000000 for `num_saves`"),
    ],
    ids=["sweep", "samples", "replicas", "many replicas", "saves"],
)
def test_sizes_past_a_limit_are_refused(tmp_path, capsys, options, message):
    write(tmp_path, CONFIG)
    assert run(tmp_path, *(f"--set={option}" for option in options)) == 1
    assert re.search(message, capsys.readouterr().err)
