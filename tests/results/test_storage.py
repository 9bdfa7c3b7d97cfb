import collections
import dataclasses
import json
import os
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import BROWNIAN, assert_close, solve

import jpos

DATA = Path(__file__).parents[1] / "data"
Pair = collections.namedtuple("Pair", "left right")


@pytest.fixture(scope="module")
def solution():
    return solve(
        BROWNIAN,
        jpos.Point({"a": [0.0, 1.0], "b": 1j}),
        measure=lambda t, x, args: {
            "a/0": x["b"],
            "a": (x["a"], None, [{1: x["b"].real}]),
            "p": Pair(t, 1),
        },
        method=jpos.Independent(),
        key=jax.random.key(7),
        num_samples=8,
        num_replicas=2,
        ts=[0.5, 1.0],
        save_paths=True,
    )


def test_a_solution_comes_back_whole(solution, tmp_path):
    jpos.save(tmp_path / "a.npz", solution)
    with jax.enable_x64(False):
        loaded = jpos.load(tmp_path / "a.npz")
    for name in ("ts", "samples", "paths", "stats"):
        assert_close(getattr(loaded, name), getattr(solution, name))
    assert_close(loaded.mean, solution.mean | {"p": solution.mean["p"]._asdict()})
    assert loaded.result == jpos.RESULTS.successful
    assert loaded.settings == solution.settings
    assert repr(loaded) == repr(solution)


def test_numpy_alone_reads_it(solution, tmp_path):
    jpos.save(tmp_path / "a.npz", solution)
    with np.load(tmp_path / "a.npz", allow_pickle=False) as archive:
        header = json.loads(str(archive["header"]))
        assert_close(archive["samples/a"], solution.samples["a"])
    assert header["format_version"] == 2
    assert header["settings"]["key"] == [0, 7]
    assert header["versions"]["jax"] == jax.__version__


def test_version_1_files_open(tmp_path):
    solution = jpos.load(DATA / "solution_v1.npz")
    assert_close(solution.mean["x^2"], np.array([0.5, 1.0]), atol=1e-10)
    assert solution.paths.shape == (2, 2, 32)
    assert solution.settings["observables"] == "Moments(degree=2)"
    estimate = jpos.load(DATA / "estimate_v1.npz")
    assert_close(estimate.value, 1.0, atol=estimate.error)
    jpos.save(tmp_path / "again.npz", estimate)
    assert repr(jpos.load(tmp_path / "again.npz")) == repr(estimate)


def test_files_of_release_0_1_open_whole(tmp_path):
    exact = jpos.models.ornstein_uhlenbeck().exact(1.0)["x^2"]
    solution = jpos.load(DATA / "release_0_1" / "solution.npz")
    assert abs(solution.mean["x^2"][-1] - exact) < solution.total_error["x^2"][-1] < 0.03
    assert "bridged within blocks of 3 steps" in solution.plan
    estimate = jpos.load(DATA / "release_0_1" / "estimate.npz")
    assert abs(estimate.value["x^2"] - exact) < estimate.error["x^2"] < 0.04
    for result in solution, estimate:
        jpos.save(tmp_path / "again.npz", result)
        again = jpos.load(tmp_path / "again.npz")
        assert_close(jax.tree.leaves(again), jax.tree.leaves(result))
        assert repr(again) == repr(result)


def test_the_only_replica_of_a_version_1_file_has_its_mean(tmp_path):
    jpos.save(tmp_path / "again.npz", jpos.load(DATA / "one_replica_v1.npz"))
    solution = jpos.load(tmp_path / "again.npz")
    assert_close(solution.replica_means, solution.samples.mean(axis=1)[None], rtol=1e-5)


def test_bad_files_get_clear_errors(solution, tmp_path):
    path = tmp_path / "a.npz"
    jpos.save(path, solution)
    whole = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)
    for content in (whole[: len(whole) // 2], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated"):
            jpos.load(path)
    newer = json.dumps(json.loads(str(arrays["header"])) | {"format_version": 4})
    for content, message in (
        ({"x": np.ones(2)}, "not a jpos result"),
        (arrays | {"header": newer}, "newer format version 4"),
        ({"header": arrays["header"]}, "damaged"),
    ):
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            jpos.load(path)


def test_a_key_with_a_backslash_survives_windows(solution, tmp_path, monkeypatch):
    """There `zipfile` turns the backslashes in a name into slashes."""
    mean = {r"$\langle x\rangle$": np.ones(2), "$/langle x/rangle$": np.zeros(2)}
    with monkeypatch.context() as patch:
        patch.setattr("zipfile.os", types.SimpleNamespace(**vars(os) | {"sep": "\\"}))
        jpos.save(tmp_path / "a.npz", dataclasses.replace(solution, mean=mean))
        assert_close(jpos.load(tmp_path / "a.npz").mean, mean)
