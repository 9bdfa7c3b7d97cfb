import jax
import numpy as np
import pytest
from commands import CONFIG, rows_of, run, write
from helpers import assert_close

import jpos

TIMES = (np.linspace(0, 1, 81) ** 2).tolist()
GRADED = (
    CONFIG.replace("num_steps = 1e2", f"step_ts = {TIMES}")
    .replace('observables = "Moments(2)"', 'method = "Sobol"')
    .replace('scheme = "Euler"', "")
)


def test_sobol_points_on_given_steps_resume_within_a_block(
    tmp_path, interrupt_after, capsys
):
    write(tmp_path, GRADED)
    interrupt_after(2)
    assert run(tmp_path) == 130
    assert run(tmp_path, "--resume") == 0
    model = jpos.models.ornstein_uhlenbeck(g=0.4)
    sizes = {"t1": 1.0, "ts": [0, 0.5, 1], "num_samples": 256, "num_replicas": 2}
    options = {
        "args": model.args,
        "method": jpos.Sobol(),
        "key": jax.random.key(3),
        "step_ts": TIMES,
        "total_error": False,
    }
    whole = jpos.solve(model.sde, model.initial, **sizes, **options)
    resumed = jpos.load(tmp_path / "out" / "result.npz")
    assert_close(resumed.samples, whole.samples, atol=1e-5)
    assert "Sobol points" in capsys.readouterr().out
    assert "80 given steps" in resumed.plan


@pytest.mark.slow
def test_the_total_error_of_given_steps_holds(tmp_path):
    write(tmp_path, GRADED.replace("total_error = false", ""))
    assert run(tmp_path) == 0
    for row in rows_of(tmp_path):
        value, exact, bound = (float(row[key]) for key in ("value", "exact", "total_error"))
        assert abs(value - exact) <= bound < 1 + abs(exact)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("step_ts=[0, 0.5]", "`step_ts` must increase"),
        ("step_ts=3", "Expected `array`, got `int` for `step_ts`"),
        ("num_steps=3", "Leave `num_steps` out"),
        ("tol=0.1", "`step_ts` cannot go with `tol`"),
    ],
)
def test_bad_steps_are_named(tmp_path, capsys, setting, message):
    write(tmp_path, GRADED)
    assert run(tmp_path, f"--set=solver.{setting}") == 1
    assert message in capsys.readouterr().err
