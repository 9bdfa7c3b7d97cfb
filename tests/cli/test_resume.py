import errno
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from commands import CONFIG, OWN, run, write, write_model
from helpers import assert_close

import jpos
from jpos._error.search.tally import Tally
from jpos._io.cli.checkpoint import Checkpoint
from jpos._io.cli.main import main

LONG = CONFIG.replace("1e2", "1e4")
READ = "RATE = float(pathlib.Path(__file__).with_name('rate.txt').read_text())"


def has_progress(path):
    if not path.exists():
        return False
    with np.load(path) as archive:
        return "pos/0.num_done" in archive


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=lambda how: how.name)
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, capsys, how):
    config, whole, broken = write(tmp_path, LONG), tmp_path / "whole", tmp_path / "broken"
    # A test runner in the background would pass on that Ctrl-C is ignored.
    code = "from signal import *; signal(SIGINT, default_int_handler); import jpos.__main__"
    command = [sys.executable, "-c", code, "run", config, "--out"]
    with subprocess.Popen([*command, broken], stderr=subprocess.PIPE) as process:
        while process.poll() is None and not has_progress(broken / "checkpoint.npz"):
            time.sleep(0.02)
        process.send_signal(how)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    assert not (broken / "result.npz").exists()

    write(tmp_path, LONG.replace("0.4", "0.5"))
    assert main(["run", config, "--out", str(broken), "--resume"]) == 1
    assert "changed since" in capsys.readouterr().err
    write(tmp_path, LONG)
    # This process compiles with other settings, and so rounds differently.
    subprocess.run([*command, broken, "--resume"], check=True)
    subprocess.run([*command, whole], check=True)
    assert_close(
        jpos.load(broken / "result.npz").samples, jpos.load(whole / "result.npz").samples
    )
    assert (broken / "table.csv").read_bytes() == (whole / "table.csv").read_bytes()


def resume_version_1(kind, out, *options):
    data = Path(__file__).parents[1] / "data"
    shutil.copy(data / f"checkpoint_{kind}_v1.npz", out / "checkpoint.npz")
    config = str(data / f"checkpoint_{kind}_v1.toml")
    assert main(["run", config, "--out", str(out), "--resume", *options]) == 0
    return jpos.load(out / "result.npz"), np.load(data / f"checkpoint_{kind}_v1.npz")


def test_a_version_1_checkpoint_keeps_its_finished_replica(tmp_path):
    solution, checkpoint = resume_version_1(
        "sizes", tmp_path, "--set=solver.total_error=false"
    )
    with checkpoint:
        assert checkpoint["pos/0.num_done"] == 40_000 > checkpoint["pos/1.num_done"]
        assert_close(solution.samples[0], checkpoint["pos/0.states"][0])
    exact = jpos.models.ornstein_uhlenbeck().exact(1.0)["x^2"]
    assert_close(solution.mean["x^2"][-1], exact, atol=1e-4)


@pytest.mark.long_running
def test_a_version_1_checkpoint_of_a_tolerance_resumes(tmp_path):
    found, checkpoint = resume_version_1("tolerance", tmp_path)
    checkpoint.close()
    assert_close(found.value["x^2"], np.exp(0.35), atol=1e-4)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_version_2_checkpoint_of_a_tolerance_resumes(tmp_path, capsys):
    data = Path(__file__).parents[1] / "data"
    shutil.copy(data / "checkpoint_tolerance_v2.npz", tmp_path / "checkpoint.npz")
    config = str(data / "checkpoint_tolerance_v1.toml")
    assert main(["run", config, "--out", str(tmp_path), "--resume"]) == 0
    assert "an earlier release began this run" in capsys.readouterr().err
    assert_close(jpos.load(tmp_path / "result.npz").value["x^2"], np.exp(0.35), atol=1e-4)


@pytest.mark.slow
@pytest.mark.long_running
def test_an_interrupted_run_to_a_tolerance_resumes_where_it_was(tmp_path, monkeypatch):
    config = str(Path(__file__).parents[1] / "data" / "checkpoint_tolerance_v1.toml")
    added, calls = Tally.added, []

    def run_until(limit, out, *options):
        def counted(*args):
            if len(calls) == limit:
                raise KeyboardInterrupt
            calls.append(None)
            return added(*args)

        calls.clear()
        monkeypatch.setattr(Tally, "added", counted)
        return main(["run", config, "--out", str(tmp_path / out), *options]), len(calls)

    _, count = run_until(None, "whole")
    assert run_until(count - 1, "broken")[0] == 130
    code, rest = run_until(None, "broken", "--resume")
    assert code == 0 and rest < count / 2
    whole, resumed = (
        jpos.load(tmp_path / out / "result.npz") for out in ("whole", "broken")
    )
    assert_close((resumed.value, resumed.error), (whole.value, whole.error), atol=0)


@pytest.mark.parametrize("stage", ["replica", "error"])
def test_a_checkpoint_of_release_0_1_resumes(tmp_path, capsys, stage):
    """One was written within the second replica, and one during the runs for the error."""
    data = Path(__file__).parents[1] / "data" / "release_0_1"
    shutil.copy(data / f"checkpoint_{stage}.npz", tmp_path / "checkpoint.npz")
    assert main(["run", str(data / "sizes.toml"), "--out", str(tmp_path), "--resume"]) == 0
    assert ("an earlier release began" in capsys.readouterr().err) == (stage == "error")
    resumed, whole = jpos.load(tmp_path / "result.npz"), jpos.load(data / "solution.npz")
    assert_close((resumed.mean, resumed.samples), (whole.mean, whole.samples), rtol=1e-6)
    # The bound of `abs(x)` also allows for its kink, which no path has reached.
    errors, stored = dict(resumed.total_error), dict(whole.total_error)
    assert np.all(errors.pop("abs(x)") >= stored.pop("abs(x)"))
    assert_close(errors, stored, rtol=0.3)


def test_a_tolerance_of_release_0_1_resumes_with_its_samples(tmp_path, monkeypatch):
    data, added, calls = Path(__file__).parents[1] / "data" / "release_0_1", Tally.added, []
    shutil.copy(data / "checkpoint_tolerance.npz", tmp_path / "checkpoint.npz")
    monkeypatch.setattr(Tally, "added", lambda *args: calls.append(0) or added(*args))
    config = str(data / "tolerance.toml")
    assert main(["run", config, "--out", str(tmp_path), "--resume"]) == 0
    resumed, whole = jpos.load(tmp_path / "result.npz"), jpos.load(data / "estimate.npz")
    assert abs(resumed.value["x^8"] - whole.value["x^8"]) < whole.error["x^8"]
    num_resumed = len(calls)
    assert main(["run", config]) == 0
    assert num_resumed < (len(calls) - num_resumed) / 2


def test_a_checkpoint_written_with_numpy_2_1_resumes(tmp_path):
    # There, `savez` stored its `allow_pickle` argument as one more array.
    path = tmp_path / "checkpoint.npz"
    Checkpoint(path, {}, 1.0).put("x", np.ones(3))
    with (
        zipfile.ZipFile(path, "a") as archive,
        archive.open("allow_pickle.npy", "w") as entry,
    ):
        np.save(entry, False)
    checkpoint = Checkpoint(path, {}, 1.0)
    checkpoint.resume()
    checkpoint.write()
    checkpoint.resume()
    assert_close(checkpoint.get("x", np.zeros(3)), np.ones(3))


def test_a_failed_write_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "checkpoint.npz"
    checkpoint = Checkpoint(path, {}, 1e9)
    checkpoint.put("x", np.ones(3))
    checkpoint.put("x", np.zeros(3))
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        checkpoint.write()
    checkpoint.resume()
    assert_close(checkpoint.get("x", np.zeros(3)), np.ones(3))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("drift", "rest"),
    [
        ("-args * x", "jpos.Point(1.0), args=RATE"),
        ("-x", "jpos.Point(RATE)"),
        ("-RATE * x", "jpos.Point(1.0)"),
        ("jax.lax.cond(t < 0.9, lambda: 0.0, lambda: RATE)", "jpos.Point(1.0)"),
    ],
    ids=["args", "start", "closure", "branch"],
)
def test_changed_data_are_refused(tmp_path, capsys, interrupt_after, drift, rest):
    write(tmp_path, OWN)
    write_model(tmp_path, drift, f"import jax; {READ}", rest)
    (tmp_path / "rate.txt").write_text("1")
    interrupt_after(1)
    assert run(tmp_path) == 130
    (tmp_path / "rate.txt").write_text("2")
    assert run(tmp_path, "--resume") == 1
    assert "values in the model's" in capsys.readouterr().err
    (tmp_path / "rate.txt").write_text("1.0")
    assert run(tmp_path, "--resume") == 0


def test_resuming_a_finished_run_succeeds_only_for_the_same_problem(tmp_path, capsys):
    write(tmp_path, OWN)
    write_model(tmp_path)
    assert run(tmp_path, "--resume") == run(tmp_path, "--resume") == 0
    assert "already finished" in capsys.readouterr().out
    assert run(tmp_path, "--resume", "--set", "seed=1") == 1
    assert "was written, in `seed`" in capsys.readouterr().err
    write_model(tmp_path, "x")
    assert run(tmp_path, "--resume") == 1
    assert "model file mine.py has changed" in capsys.readouterr().err


def test_a_full_disk_is_named_with_its_path(tmp_path, capsys, monkeypatch):
    def disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write(tmp_path)
    monkeypatch.setattr(os, "fsync", disk_full)
    assert run(tmp_path) == 1
    error = capsys.readouterr().err
    assert f"{tmp_path / 'out' / 'checkpoint.npz'}: No space left on device. Free" in error


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("drift = lambda x: 1.0 - x", "drift = lambda x: x - 1.0"),
        ("drift = jax.jit(lambda x: x * x / x)", "drift = jax.jit(lambda x: x / (x * x))"),
        (
            "draw = lambda key: jax.random.normal(key)",
            "draw = lambda key: -jax.random.normal(key)",
        ),
    ],
    ids=["operands", "in a call", "start"],
)
def test_a_change_of_wiring_in_an_import_is_refused(tmp_path, capsys, before, after):
    def rewrite(line):
        defaults = "import jax\ndrift = lambda x: x\ndraw = lambda key: 1.0\n"
        (tmp_path / "beside.py").write_text(defaults + line)
        shutil.rmtree(tmp_path / "__pycache__", ignore_errors=True)

    start = "class Own(jpos.AbstractDistribution):\n"
    start += "    sample = lambda _, key: beside.draw(key)"
    write(tmp_path, OWN)
    write_model(tmp_path, "beside.drift(x)", f"import beside\n{start}", "Own()")
    rewrite(before)
    assert run(tmp_path) == run(tmp_path, "--resume") == 0
    rewrite(after)
    assert run(tmp_path, "--resume") == 1
    assert "operations or values in the model's" in capsys.readouterr().err


def test_runs_of_the_second_release_resume(tmp_path, capsys):
    data = Path(__file__).parents[1] / "data"
    resume = ["run", str(data / "release_2.toml"), "--out", str(tmp_path), "--resume"]
    shutil.copy(data / "checkpoint_v2.npz", tmp_path / "checkpoint.npz")
    assert main(resume) == 0
    finished = jpos.load(data / "finished_v2.npz")
    assert_close(jpos.load(tmp_path / "result.npz").samples, finished.samples, atol=1e-5)

    shutil.copy(data / "finished_v2.npz", tmp_path / "result.npz")
    assert main(resume) == 0
    assert "already finished" in capsys.readouterr().out
