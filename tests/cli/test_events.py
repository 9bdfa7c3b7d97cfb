import numpy as np
import pytest
from commands import OWN, rows_of, run, write
from helpers import assert_close

import jpos

MODEL = """\
import pathlib, jpos
def model(rate=2.0):
    level = float(pathlib.Path(__file__).with_name('level.txt').read_text())
    sde = jpos.SDE(
        lambda t, n, args: 0.0,
        lambda t, n, args: 0.0,
        boundary=jpos.Absorbing(lambda t, n, args: level - n),
        jumps=jpos.Jumps(lambda t, n, args: rate, lambda t, n, args, mark: 1),
    )
    return jpos.models.Model(sde, jpos.Point(0))
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL)
    (tmp_path / "level.txt").write_text("1")
    return tmp_path


@pytest.mark.slow
def test_a_sweep_with_events_resumes_and_knows_its_boundary(
    folder, interrupt_after, capsys
):
    config = OWN.replace("independent", "combined").replace("= 8", "= 1024")
    write(folder, config + "[sweep]\nrate = [0.5, 2.0]")
    interrupt_after(1)
    assert run(folder) == 130
    (folder / "level.txt").write_text("2")
    assert run(folder, "--resume") == 1
    assert "changed since" in capsys.readouterr().err

    (folder / "level.txt").write_text("1")
    assert run(folder, "--resume") == 0
    resumed = rows_of(folder)
    values = np.array([float(row["value"]) for row in resumed if row["t"] == "1.0"])
    assert_close(values, -np.expm1([-0.5, -2]), atol=1e-3)  # Monte Carlo: 1e-2.
    assert run(folder, "--overwrite") == 0
    assert rows_of(folder) == resumed
    assert jpos.load(folder / "out" / "result-1.npz").samples.max() == 1


def test_a_negative_rate_is_named(folder, capsys):
    write(folder, OWN + "[parameters]\nrate = -1.0")
    assert run(folder) == 1
    assert "The `rate` of a jump is negative" in capsys.readouterr().err


@pytest.mark.filterwarnings("default")
def test_a_doubt_is_one_line_beside_the_results(folder, capsys):
    (folder / "mine.py").write_text(MODEL.replace("Point(0)", "Point(-2e7)"))
    write(folder, 'precision = "float32"\n' + OWN)
    assert run(folder) == run(folder, "--resume") == 3
    assert capsys.readouterr().err.startswith("jpos: warning: The state is too large")
    assert "lost to rounding" in jpos.load(folder / "out" / "result.npz").settings["reason"]


DOSED = """\
import pathlib, jpos
def model():
    dose = float(pathlib.Path(__file__).with_name('level.txt').read_text())
    sde = jpos.SDE(
        lambda t, n, args: 0.0,
        lambda t, n, args: 0.0,
        updates=jpos.Update([k / 32 for k in range(33)], lambda t, n, args: n + dose),
        boundary=jpos.Resetting(lambda t, n, args: 10 - n, lambda t, n, args: 0),
    )
    return jpos.models.Model(sde, jpos.Point(0))
"""


@pytest.mark.slow
def test_a_resumed_run_makes_each_update_once(folder, interrupt_after, capsys):
    (folder / "mine.py").write_text(DOSED)
    write(folder, OWN)
    interrupt_after(3)
    assert run(folder) == 130
    (folder / "level.txt").write_text("2")
    assert run(folder, "--resume") == 1
    assert "changed since" in capsys.readouterr().err
    (folder / "level.txt").write_text("1")
    assert run(folder, "--resume") == 0
    assert float(rows_of(folder)[-1]["value"]) == 33 % 10


INTERACTING = """\
import jpos
rare = jpos.models.Model(
    jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0),
    jpos.Point(0.0),
    lambda t, x, args: x > 4,
)
coupled = jpos.models.Model(
    jpos.SDE(lambda t, x, a, m: m, lambda t, x, a, m: 0.1, mean_field=lambda t, x, a: x),
    jpos.Point(1.0),
)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "exact", "rtol"),
    [("rare", "splitting", 3.167e-5, 0.2), ("coupled", "independent", 1.05**20, 0.01)],
)
def test_interacting_paths_resume(name, method, exact, rtol, folder, interrupt_after):
    (folder / "mine.py").write_text(INTERACTING)
    config = OWN.replace(":model", f":{name}").replace("independent", method)
    write(folder, config.replace("= 8", "= 2048").replace("= 4", "= 20"))
    interrupt_after(7)
    assert run(folder) == 130
    assert run(folder, "--resume") == 0
    resumed = rows_of(folder)
    assert_close(float(resumed[-1]["value"]), exact, rtol=rtol)
    assert run(folder, "--overwrite") == 0
    assert rows_of(folder) == resumed
