import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DOUBLE_WELL, KEY, QUICK, START, assert_close, solve, solve_model, square

import jpos

WELL = jpos.SDE(lambda t, x, theta: theta * x - x**3, lambda t, x, theta: 1.0)


def mesh(size):
    return jax.make_mesh(
        (size,),
        ("samples",),
        (jax.sharding.AxisType.Explicit,),
        devices=jax.devices()[:size],
    )


def test_the_number_of_devices_changes_nothing():
    def run(mesh):
        return solve(
            DOUBLE_WELL, START, ts=[0.33, 1.0], save_paths=True, mesh=mesh, **QUICK
        )

    alone = run(None)
    for size in (1, 2, 4):
        split = run(mesh(size))
        assert len(split.samples.sharding.device_set) == size
        assert_close(split.mean, alone.mean, atol=1e-10)
        assert_close(split.paths, alone.paths, atol=1e-9)


def test_gradients_on_a_mesh():
    def gradient(mesh):
        def function(theta):
            start = jpos.Samples(theta * jnp.linspace(-1, 1, 1024))
            return solve(
                WELL,
                start,
                args=theta,
                measure=square,
                mesh=mesh,
                **QUICK,
            ).mean[-1]

        return jax.grad(function)(1.0)

    assert_close(gradient(mesh(4)), gradient(None), atol=1e-10)


@pytest.mark.slow
def test_a_mesh_that_is_set_and_samples_that_are_sharded():
    def run(samples, mesh=None):
        return solve(DOUBLE_WELL, jpos.Samples(samples), mesh=mesh, **QUICK).mean

    samples, four = np.linspace(-1, 2, 1024), mesh(4)
    sharded = jax.device_put(samples, jax.NamedSharding(four, jax.P("samples")))
    expected = run(samples)
    assert_close(run(sharded, four), expected, atol=1e-10)
    assert_close(jax.jit(run)(sharded), expected, atol=1e-10)
    assert_close(
        jpos.match(sharded, jpos.Moments(1), 0.0).samples, samples - 0.5, atol=1e-9
    )
    with jax.set_mesh(four):
        assert_close(run(samples, four), expected, atol=1e-10)
        assert_close(run(sharded), expected, atol=1e-10)
        slope = jax.jit(jax.grad(lambda a: run(a * sharded, four)[-1]))(1.0)
    assert_close(slope, jax.grad(lambda a: run(a * samples)[-1])(1.0), atol=1e-10)


def test_only_small_sums_cross_devices():
    def run(key):
        return solve(
            DOUBLE_WELL,
            START,
            key=key,
            observables=jpos.Moments(6),
            mesh=mesh(4),
            throw=False,
        )

    text = jax.jit(run).lower(KEY).compile().as_text()
    assert not re.search(
        r" (all-gather|all-to-all|collective-permute|reduce-scatter)", text
    )
    results = re.findall(r"= (.*?) all-reduce(?:-start)?\(", text)
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    assert (
        6 <= max(np.prod([int(n) for n in shape.split(",") if n]) for shape in shapes) <= 36
    )


def test_samples_must_divide():
    with pytest.raises(ValueError, match=r"`num_samples` = 1022 .* Use 1024"):
        solve(DOUBLE_WELL, START, num_samples=1022, mesh=mesh(4))


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["solve", "gradient"])
def test_lowering_for_accelerators(transform, as_on_a_gpu):
    def function(theta):
        settings = {"key": jax.random.key(0), "num_replicas": 3, "throw": False}
        return solve(WELL, jpos.Normal(0.5, 0.5), args=theta, **settings).mean[-1]

    as_on_a_gpu()
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(transform(function)), platforms=("cuda", "tpu"))
        text = export(jnp.float32(1)).mlir_module()
    assert not re.search(r"[<x]f64>|callback", re.sub(r"#loc.*", "", text))
    # The replicas run side by side, and nothing is kept from fusing.
    assert "tensor<3x1x1024xf32>" in text
    assert "inlineable" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def own(
    drift=lambda t, x, args: -(x**3), diffusion=lambda t, x, args: 1.0, x0=0.0, **options
):
    return jpos.models.Model(jpos.SDE(drift, diffusion, **options), jpos.Normal(x0, 0.1))


GRID, ROWS = jpos.Grid(8, 1.0), np.tri(5) + 1
SOBOL, PLAIN = {"method": jpos.Sobol()}, {"method": jpos.Independent()}
JUMPS = jpos.Jumps(lambda t, x, args: 1.0, lambda t, x, args, mark: 1.0)
# Between them, every noise source, transform, projection, scheme, diffusion and event.
PLANS = {
    "pseudo-random": (own, PLAIN),
    "Sobol points": (
        jpos.models.merton,
        SOBOL | {"step_ts": [0, 0.1, 0.3, 1], "ts": [0.5]},
    ),
    "an index of the measure": (jpos.models.heston, {}),
    "an absorbing boundary": (jpos.models.barrier_call, {}),
    "reflecting walls": (jpos.models.sedimentation, {}),
    "ranks": (jpos.models.merton, {}),
    "antithetic pairs": (lambda: own(x0=np.ones(6)), {}),
    "scaled rows": (jpos.models.basket, {}),
    "each mode": (lambda: own(x0=np.ones(8), linear=GRID.operator(-GRID.k2)), {}),
    "shifting the noise": (own, {"method": jpos.Individual()}),
    "antithetic steps": (lambda: own(x0=np.ones(5)), {"observables": jpos.Moments(1)}),
    "generator's targets.": (own, {"method": jpos.Combined(targets="generator")}),
    "Implicit": (
        lambda: own(x0=np.ones(3), jumps=JUMPS),
        PLAIN | {"scheme": jpos.Implicit()},
    ),
    "exactly": (lambda: own(x0=np.ones(5), linear=-ROWS, jumps=JUMPS), PLAIN),
    "each row": (
        lambda: own(
            diffusion=lambda t, x, args: jnp.cos(x[:, None] * ROWS),
            x0=np.ones(5),
            noise="matrix",
            calculus="stratonovich",
            linear=-1.0,
        ),
        PLAIN,
    ),
    "each component": (
        lambda: own(
            diffusion=lambda t, x, args: x, x0=[1j, 1], noise="complex", linear=-9j
        ),
        PLAIN,
    ),
}


@pytest.mark.parametrize("words", PLANS)
def test_every_kind_of_plan_lowers_for_accelerators(words, as_on_a_gpu):
    def function(key):
        make, settings = PLANS[words]
        model, sizes = make(), {"num_steps": 3, "num_samples": 256, "num_replicas": 2}
        solution = solve_model(model, key=key, throw=False, **sizes, **settings)
        assert words in solution.plan
        return solution.mean, solution.result == jpos.RESULTS.successful

    as_on_a_gpu()
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))
        text = re.sub(r"#loc.*", "", export(jax.random.key(0)).mlir_module())
    assert not re.search(r"[<x]f64>|callback|lapack|inlineable", text)
    assert all("HIGHEST" in line for line in text.splitlines() if ".dot_general" in line)


def launch(count, fate="live"):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = Path(__file__).with_name("processes.py")
    processes = [
        subprocess.Popen(
            [sys.executable, script, str(port), str(rank), str(count), fate],
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(count)
    ]
    try:
        outputs = [process.communicate(timeout=180)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    found = (re.findall(r"mean (\S+), and error (\S+)", output) for output in outputs)
    means = [np.array(pairs, float) for pairs in found]
    return [process.returncode for process in processes], means


@pytest.mark.slow
def test_two_processes_equal_one():
    (_, (alone,)), (codes, means) = launch(1), launch(2)
    assert codes == [0, 0]
    assert len(alone) == 3  # Two solves and an estimate.
    assert_close(means, [alone, alone], atol=1e-12)


@pytest.mark.slow
def test_the_survivor_of_a_death_ends_with_an_error():
    codes, means = launch(2, "die")
    assert codes[0] != 0
    assert len(means[0]) <= 1
