"""Outside of `jit`, Python drives a solve in blocks of steps."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations, forget
from helpers import DOUBLE_WELL, QUICK, START, assert_close, solve

import jpos
from jpos._run.loop import kernel, task
from jpos._run.loop.monitor import BAR

PLAIN = {"method": jpos.Independent(), "scheme": jpos.Euler()}
SOBOL = {"method": jpos.Sobol(), "num_samples": 256}


def parts(solution):
    return solution.mean, solution.stderr, solution.samples, solution.stats


@pytest.mark.parametrize(
    "settings",
    [QUICK, SOBOL | {"num_steps": 7}, SOBOL | {"num_steps": 150}],
    ids=["POS", "Sobol", "Sobol in blocks"],
)
def test_the_two_drivers_agree(settings):
    def run():
        return solve(DOUBLE_WELL, START, ts=[1.0, 0.33], num_replicas=2, **settings)

    by_python, traced = run(), jax.jit(run)()
    assert_close(parts(by_python), parts(traced), atol=1e-9)
    assert jax.tree.map(jnp.result_type, by_python) == jax.tree.map(jnp.result_type, traced)
    assert by_python.plan == traced.plan
    assert isinstance(by_python.mean, jax.Array)


def test_neither_the_blocks_nor_the_windows_change_a_digit(monkeypatch):
    def run():
        sizes = {"num_steps": 70, "ts": [0.33, 1.0], "total_error": True}
        solution = solve(DOUBLE_WELL, START, **SOBOL, **sizes)
        return solution.samples, solution.total_error

    whole = run()
    monkeypatch.setattr(task, "WINDOW", 64)
    assert_close(run(), whole, atol=0)
    monkeypatch.setattr(kernel, "BLOCK_SECONDS", 0)
    assert_close(run(), whole, atol=0)


def test_an_accelerator_runs_ensembles_side_by_side_to_the_same_result(as_on_a_gpu):
    def run(num_replicas):
        sizes = {"num_samples": 64, "num_replicas": num_replicas, "total_error": True}
        solution = solve(DOUBLE_WELL, START, **PLAIN, **sizes)
        return solution.samples, solution.total_error

    in_turn = run(19)
    as_on_a_gpu()
    run(2)
    with compilations() as compiled:
        # The normal numbers are float32, and their rounding depends on what XLA fuses.
        assert_close(run(19), in_turn, atol=1e-6)
    assert not compiled


def test_arguments_that_are_tied_to_a_device_compile_the_block_once():
    device = jax.devices()[1]
    forget()
    with compilations() as compiled:
        solution = solve(DOUBLE_WELL, jpos.Point(jax.device_put(0.5, device)), **PLAIN)
    assert compiled.count("jit(_block)") == 1
    assert solution.mean.devices() == {device}
    assert_close(solution.mean, solve(DOUBLE_WELL, jpos.Point(0.5), **PLAIN).mean, atol=0)


@pytest.mark.parametrize(("seconds", "num_steps"), [(1e-3, 2000), (1.0, 4)])
def test_python_regains_control_after_a_short_block(monkeypatch, seconds, num_steps):
    """On this clock a step takes so many `seconds`. Ctrl-C comes in the third replica."""
    now, reports = [0.0], []
    advanced = kernel.Kernel._advanced

    def timed(self, batch, progress, num_done, count):
        progress = advanced(self, batch, progress, num_done, count)
        now[0] += seconds * int(progress.carry.num_done[0] - num_done[0])
        return progress

    def report(fraction):
        reports.append((now[0], fraction))
        if now[0] > 2.5 * seconds * num_steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(kernel, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(kernel.Kernel, "_advanced", timed)
    monkeypatch.setattr(BAR, "report", report)
    sizes = {"num_steps": num_steps, "num_samples": 8, "num_replicas": 10}
    with pytest.raises(KeyboardInterrupt):
        solve(DOUBLE_WELL, START, ts=np.linspace(0, 1, 5), progress=True, **sizes, **PLAIN)
    times, fractions = np.transpose(reports)
    assert np.max(np.diff(times)) <= max(0.25, seconds) and len(times) < 50
    assert np.all(np.diff(fractions) >= 0) and 0.2 < fractions[-1] < 0.3
