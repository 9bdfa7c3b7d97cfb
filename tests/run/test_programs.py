"""Each call reads its functions afresh, and compiles only for new operations."""

import gc
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations, forget
from helpers import KEY, QUICK, assert_close, keys, solve, square

import jpos

PLAIN = {"method": jpos.Independent(), "scheme": jpos.Euler()}
SIGMA = 1.0


def variance(sigma):
    return sigma**2 * (1 - np.exp(-2)) / 2


def test_solve_and_estimate_read_a_global_as_it_is_now(monkeypatch):
    sde = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: SIGMA)
    for sigma in (1.0, 2.0, 3):
        monkeypatch.setitem(globals(), "SIGMA", sigma)
        found = jpos.estimate(
            sde, jpos.Point(0.0), t1=1, measure=square, rtol=0.02, key=KEY
        )
        assert abs(found.value - variance(sigma)) <= found.error
        solution = solve(sde, jpos.Point(0.0), measure=square, **QUICK)
        assert_close(solution.mean[-1], variance(sigma), rtol=0.02)


def _attribute():
    settings = types.SimpleNamespace(value=1.0)
    return lambda: settings.value, lambda value: setattr(settings, "value", value)


def _array(dtype):
    table = np.ones(3, dtype)
    return lambda: jnp.asarray(table)[1], table.fill


def _cached_by(wrap):
    """The attribute is read by a helper, whose trace JAX keeps."""

    def source():
        read, write = _attribute()
        helper = wrap(lambda one: one * read())
        return lambda: helper(jnp.ones(())), write

    return source


def _looped(helper):
    def body(_, one):
        return helper(one)

    return lambda one: jax.lax.fori_loop(0, 1, body, one)


SOURCES = {
    "attribute": _attribute,
    "float64 array": lambda: _array(np.float64),
    "float32 array": lambda: _array(np.float32),
    "jit": _cached_by(jax.jit),
    "filter_jit": _cached_by(eqx.filter_jit),
    "checkpoint": _cached_by(jax.checkpoint),
    "cond": _cached_by(lambda f: lambda one: jax.lax.cond(one > 0, f, jnp.sin, one)),
    "piecewise": _cached_by(lambda f: lambda one: jnp.piecewise(one, [one > 0], [f, 0])),
    "loop": _cached_by(_looped),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_function_of_an_equation_is_read_afresh(source):
    read, write = SOURCES[source]()

    class Start(jpos.AbstractDistribution):
        def sample(self, key):
            return 1.0 * read()

    sde = jpos.SDE(
        lambda t, x, args: 10 * read(),
        lambda t, x, args: 0.0,
        updates=jpos.Update(0.5, lambda t, x, args: x + 100 * read()),
    )
    settings = {"measure": lambda t, x, args: x + 1000 * read(), **PLAIN}
    first = solve(sde, Start(), **settings)
    write(2.0)
    with compilations() as compiled:
        second = solve(sde, Start(), **settings)
    assert_close((first.mean[-1], second.mean[-1]), (1111, 2222), rtol=1e-6)
    assert not compiled


def test_a_jitted_drift_with_a_check_is_read_afresh_and_compiled_once():
    read, write = _attribute()

    @jax.jit
    def drift(t, x, args):
        return read() * eqx.error_if(t, t > 2, "too late")

    def end():
        sde = jpos.SDE(drift, lambda t, x, args: 0.0)
        return solve(sde, jpos.Point(0.0), num_steps=2, **PLAIN).mean[-1]

    first = end()
    write(3.0)
    with compilations() as compiled:
        assert_close((first, end()), (0.25, 0.75), rtol=1e-12)
    assert not compiled


def test_walls_and_jumps_are_read_afresh():
    read, write = _attribute()
    sde = jpos.SDE(
        lambda t, x, args: jnp.array([9.0, 0.0]),
        lambda t, x, args: 0.0,
        boundary=jpos.Absorbing(lambda t, x, args: read() - x[0]),
        jumps=jpos.Jumps(
            lambda t, x, args: 9 * read(), lambda t, x, args, _: jnp.array([0, read()])
        ),
    )
    for value in (1.0, 2.0):
        write(value)
        found = solve(sde, jpos.Point([0.0, 0.0]), num_steps=400, **PLAIN).mean[-1]
        assert_close(found, np.array([value, value**3]), rtol=0.1)


def test_match_and_sample_read_their_observables_afresh():
    read, write = _attribute()
    samples = jax.random.normal(KEY, (256,))

    def scaled(x):
        return read() * x

    def bent(x):
        return jnp.cos(read() * x)

    for value in (1.0, 2.0):
        write(value)
        found = jpos.match(samples, scaled, 0.1).samples
        assert_close(found.mean(), 0.1 / value, atol=1e-9)
        found = jpos.sample(jpos.Normal(0.0, 1.0), 256, observables=bent, key=KEY).samples
        assert_close(np.cos(value * found).mean(), np.exp(-(value**2) / 2), atol=1e-9)


@pytest.mark.slow
def test_learned_observables_follow_the_measure_as_it_is_now():
    read, write = _attribute()
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 0.1)

    def measure(t, x, args):
        return (x - read()) ** 2

    points = np.linspace(-2, 2, 41)
    for centre in (1.0, -1.0):
        write(centre)
        learned = jpos.learn_observables(
            sde, jpos.Normal(0.0, 1.0), t1=1.0, measure=measure, num_steps=4, key=KEY
        )
        values = jax.vmap(lambda x, f=learned: f(0.5, x, None))(points).ravel()
        assert abs(np.corrcoef(values, (points - centre) ** 2)[0, 1]) > 0.99


def cell(rate, **settings):
    """What a notebook cell would hold: each call makes new functions."""
    sde = jpos.SDE(lambda t, x, args: -rate * x, lambda t, x, args: args["noise"])
    settings = {"args": {"noise": 1.0}, "measure": lambda t, x, args: x**2} | settings
    return sde, jpos.Normal(1.0, 0.5 * rate), settings


@pytest.mark.parametrize("method", [QUICK, {"method": jpos.Sobol()}], ids=["POS", "Sobol"])
def test_a_cell_that_is_run_again_compiles_nothing(method):
    def run(rate, num_steps, **others):
        sde, start, settings = cell(rate, num_steps=num_steps, total_error=True, **others)
        solution = solve(sde, start, num_samples=512, **settings, **method)
        decay = np.exp(-2 * rate * others.get("t1", 1))
        exact = (1 + rate**2 / 4) * decay + (1 - decay) / (2 * rate)
        assert abs(solution.mean[-1] - exact) <= 2 * solution.total_error[-1] < 0.3

    key = keys(1)[0]
    run(1.0, 20)
    with compilations() as compiled:
        run(1.0, 20)
        run(0.7, 40, num_replicas=5, t1=2, key=key)
        # These steps need several windows on their tables.
        run(1.5, 2100)
    assert not compiled


def test_an_estimate_that_is_run_again_compiles_nothing():
    def run(rate):
        sde, start, settings = cell(rate)
        return jpos.estimate(sde, start, t1=1.0, tol=0.05, key=KEY, **settings).value

    first = run(1.0)
    with compilations() as compiled:
        assert run(1.0) == first > run(2.0)
    assert not compiled


def test_another_operation_is_another_program():
    def end(drift):
        sde = jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: 0.0)
        return solve(sde, jpos.Point(2.0), num_steps=1, **PLAIN).mean[-1]

    drifts = [lambda x: 3 - x, lambda x: x - 3, lambda x: x**2.0, lambda x: x**3.0]
    assert_close(list(map(end, drifts)), [3, 1, 6, 10], rtol=1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="The mappings are Linux's.")
def test_the_cache_is_bounded_and_leaves_the_programs_of_the_user(monkeypatch):
    def mappings():
        gc.collect()
        with open("/proc/self/maps") as lines:
            return sum(1 for _ in lines)

    def run(power):
        sde = jpos.SDE(lambda t, x, args: x**power, lambda t, x, args: 0.0)
        found = solve(sde, jpos.Point(2.0), num_steps=1, **PLAIN).mean[-1]
        assert_close(found, 2 + 2**power, rtol=1e-12)
        return mappings()

    own = jax.jit(lambda x: x + 1)
    own(1.0)
    monkeypatch.setattr("jpos._base.programs.MAX_PROGRAMS", 3)
    forget()
    counts = [run(power) for power in range(4, 14)]
    assert counts[-1] - counts[3] < counts[2] - counts[0]
    with compilations() as compiled:
        own(2.0)
    assert not compiled
