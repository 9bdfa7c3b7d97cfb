import csv
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import QUICK, assert_close, solve_model

import jpos
from jpos._cli.checkpoint import Checkpoint
from jpos._cli.config import read_config
from jpos._cli.main import main
from jpos._cli.model import load_model

CONFIG = """\
name = "=1+1"
model = "ornstein_uhlenbeck"
seed = 3
checkpoint_seconds = 0.01

[parameters]
g = 0.4

[solver]
t1 = 1
num_steps = 1e2
num_samples = 256
num_replicas = 2
num_saves = 2
observables = "Moments(2)"
scheme = "Euler"
"""
LONG = CONFIG.replace("1e2", "1e4")


def write(folder, text=CONFIG, encoding="utf-8"):
    path = folder / "config.toml"
    path.write_bytes(text.encode(encoding))
    return str(path)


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


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("configs/*.toml")), ids=lambda p: p.stem
)
def test_shipped_configs_name_a_model_with_known_values(path):
    model, _ = load_model(read_config(path))
    assert model.exact or model.steady


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    clean = read_config(Path(write(tmp_path)))
    assert (
        read_config(Path(write(tmp_path, CONFIG.replace("\n", newline), encoding))) == clean
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_steps", "num_stpes", "Did you mean `num_steps`?"),
        ("seed", "sead", "Did you mean `seed`?"),
        ("ornstein_uhlenbeck", "double-well", "Did you mean `double_well`?"),
        ("g = 0.4", "gamma = 0.4", "Unknown parameter `gamma`"),
        ("g = 0.4", 'g = "0.4"', "`g` must be a number"),
        ("256", "0", "`num_samples`"),
        ("t1 = 1", "t1 = -1", "`t1`"),
        ("t1 = 1", "", "needs `t1`"),
        ("t1 = 1", "t1 = 1\ntol = 1e-3", "cannot go with `tol`"),
        ("Moments(2)", "Moments", "`observables`"),
        ("[solver]", "[solver", "not valid TOML"),
        ("ornstein_uhlenbeck", "absent.py:model", "absent.py"),
    ],
)
def test_a_bad_config_gets_one_line(tmp_path, capsys, old, new, message):
    assert main(["run", write(tmp_path, CONFIG.replace(old, new))]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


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
    command = [sys.executable, "-c", code, "run", config, "--out", broken]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while process.poll() is None and not has_progress(broken / "checkpoint.npz"):
            time.sleep(0.02)
        process.send_signal(how)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    assert not (broken / "result.npz").exists()

    resume = ["run", config, "--out", str(broken), "--resume"]
    write(tmp_path, LONG.replace("0.4", "0.5"))
    assert main(resume) == 1
    assert "changed since" in capsys.readouterr().err
    write(tmp_path, LONG)
    assert main(resume) == main(["run", config, "--out", str(whole)]) == 0
    assert_close(
        jpos.load(broken / "result.npz").samples, jpos.load(whole / "result.npz").samples
    )
    assert (broken / "table.csv").read_bytes() == (whole / "table.csv").read_bytes()


def resume_version_1(kind, out):
    data = Path(__file__).parents[1] / "data"
    shutil.copy(data / f"checkpoint_{kind}_v1.npz", out / "checkpoint.npz")
    config = str(data / f"checkpoint_{kind}_v1.toml")
    assert main(["run", config, "--out", str(out), "--resume"]) == 0
    return jpos.load(out / "result.npz"), np.load(data / f"checkpoint_{kind}_v1.npz")


def test_a_version_1_checkpoint_keeps_its_finished_replica(tmp_path):
    solution, checkpoint = resume_version_1("sizes", tmp_path)
    with checkpoint:
        assert checkpoint["pos/0.num_done"] == 40_000 > checkpoint["pos/1.num_done"]
        assert_close(solution.samples[0], checkpoint["pos/0.states"][0])
    exact = jpos.models.ornstein_uhlenbeck().exact(1.0)["x^2"]
    assert_close(solution.mean["x^2"][-1], exact, atol=1e-4)


def test_a_version_1_checkpoint_of_a_tolerance_resumes(tmp_path):
    found, checkpoint = resume_version_1("tolerance", tmp_path)
    checkpoint.close()
    assert_close(found.value["x^2"], np.exp(0.35), atol=1e-4)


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
