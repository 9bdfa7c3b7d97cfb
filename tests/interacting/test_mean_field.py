"""McKean-Vlasov equations, against closed equations for their moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import KEY, assert_close, solve, square

import jpos

ONE, PLAIN = jpos.Point(1.0), {"method": jpos.Independent()}


def state(t, x, args):
    return x


def coupled(drift, noise=0.0, field=state, **options):
    """The equation with `drift(x, field, args)` and a constant `noise`."""
    return jpos.SDE(
        lambda t, x, args, field: drift(x, field, args),
        lambda t, x, args, field: noise,
        mean_field=field,
        **options,
    )


OSCILLATORS = coupled(
    lambda x, field, _: (field * jnp.exp(-1j * x)).imag,
    0.5,
    lambda t, x, args: jnp.exp(1j * x),
)


def order_parameter(t1):
    """The mean of `cos(x)` for `OSCILLATORS` from 0.5, by the modes of the density."""
    n = np.arange(1, 60)

    def rates(t, modes):
        padded = np.concatenate([[1], modes, [0]])
        return -(n**2) / 8 * modes + n * modes[0] / 2 * (padded[:-2] - padded[2:])

    modes = scipy.integrate.solve_ivp(rates, (0, t1), np.ones(59), rtol=1e-11, atol=1e-12).y
    return modes[0, -1] * np.cos(0.5)


def cosine(t, x, args):
    return jnp.cos(x)


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (jpos.Combined(), 2e-5),
        (jpos.Individual(), 1e-3),
        (jpos.Sobol(), 5e-4),
        (jpos.Independent(), 0.02),
    ],
    ids=repr,
)
def test_kuramotos_oscillators_with_each_method(method, error):
    found = solve(
        OSCILLATORS, jpos.Point(0.5), measure=cosine, method=method, num_samples=2048
    )
    assert_close(found.mean[0], order_parameter(1.0), atol=error)
    assert ("functions of the mean field" in found.plan) == method.has_constraints


@pytest.mark.slow
def test_the_constraints_follow_phases_that_have_slipped():
    sizes = {"t1": 6.0, "num_steps": 200, "num_replicas": 4}
    found = solve(OSCILLATORS, jpos.Uniform(-6 * np.pi, 6 * np.pi), measure=cosine, **sizes)
    assert np.all(abs(found.replica_means) < 1e-3)


@pytest.mark.parametrize(
    ("scheme", "options", "rate"),
    [
        (jpos.Euler(), {}, 0),
        (jpos.WeakOrder2(), {}, 0),
        (jpos.WeakOrder2(), {"linear": -1.0}, 1),
        (jpos.WeakOrder2(), {"support": (0, np.inf)}, 0),
        (jpos.WeakOrder2(), {"breakpoints": [0.33]}, 0),
        (jpos.Implicit(), {}, 0),
    ],
)
def test_each_scheme_keeps_its_order(scheme, options, rate):
    sde = coupled(lambda x, field, _: rate * x - x * field, **options)
    errors = [
        solve(sde, ONE, scheme=scheme, num_steps=n, num_samples=2, **PLAIN).mean[0] - 0.5
        for n in (40, 80)
    ]
    assert_close(np.log2(errors[0] / errors[1]), scheme.order, atol=0.15)


@pytest.mark.parametrize("linear", [None, np.array([[-1.0]])])
def test_a_field_in_the_diffusion(linear):
    sde = jpos.SDE(
        lambda t, x, args, field: -x if linear is None else 0 * x,
        lambda t, x, args, field: jnp.sqrt(3 * field["power"]),
        linear=linear,
        mean_field=lambda t, x, args: {"power": x @ x},
    )
    found = solve(sde, jpos.Point([1.0]), measure=square, num_steps=100)
    assert_close(found.mean[0, 0], np.e, rtol=1e-3)


def test_jumps_and_updates_move_the_field_at_second_order():
    events = {
        "jumps": jpos.Jumps(lambda t, x, args: 2.0, lambda t, x, args, mark: 0.5),
        "updates": jpos.Update([0.5], lambda t, x, args: x / 2),
    }
    sde = coupled(lambda x, field, _: field, **events)
    found = solve(sde, ONE, num_steps=20, num_samples=8192, num_replicas=4)
    halfway = (2 * np.exp(0.5) - 1) / 2
    assert_close(found.mean[0], (halfway + 1) * np.exp(0.5) - 1, rtol=2e-3)


def test_stopped_paths_count_in_the_field():
    def drift(t, x, args, stopped):
        return jnp.stack([0, stopped])

    sde = jpos.SDE(
        drift,
        lambda t, x, args, stopped: jnp.array([1.0, 0.0]),
        boundary=jpos.Absorbing(lambda t, x, args: x[0]),
        mean_field=lambda t, x, args: x[0] <= 0,
    )
    found = solve(sde, jpos.Point([1.0, 0.0]), num_samples=8192)
    # A path that still moves gathers the share that has stopped.
    share = scipy.special.erfc
    exact = scipy.integrate.quad(
        lambda t: share((2 * t) ** -0.5) * (1 - share((2 * t) ** -0.5)), 0, 1
    )
    assert_close(found.mean[0, 1], exact[0], rtol=0.02)


def test_a_mesh_and_a_continuation_give_the_same_field():
    sde, start = coupled(lambda x, field, _: field - x**3, 0.5), jpos.Normal(1.0, 0.1)
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("samples",))
    whole = solve(sde, start, **PLAIN)
    assert_close(solve(sde, start, mesh=mesh, **PLAIN).samples, whole.samples, atol=1e-10)
    quiet = coupled(lambda x, field, _: field - x**3)
    half = solve(quiet, start, t1=0.5, num_steps=25, **PLAIN)
    rest = solve(quiet, half, num_steps=25, **PLAIN)
    assert_close(rest.samples, solve(quiet, start, **PLAIN).samples, atol=1e-10)


@pytest.mark.parametrize("method", [None, jpos.Sobol()])
def test_a_gradient_passes_through_the_field(method):
    # The mean of x[0]**2 is `noise**2 t`, and x[1] integrates it.
    sde = jpos.SDE(
        lambda t, x, args, field: jnp.stack([0, args["gain"] * field]),
        lambda t, x, args, field: jnp.stack([args["noise"] + 0 * x[0], 0]),
        mean_field=lambda t, x, args: x[0] ** 2,
    )

    def mean(args):
        settings = {"args": args, "method": method, "num_steps": 10}
        return solve(sde, jpos.Point([0.0, 0.0]), **settings).mean[0, 1]

    assert_close(
        jax.grad(mean)({"gain": 3.0, "noise": 2.0}), {"gain": 2, "noise": 6}, rtol=0.01
    )


def test_a_jump_rate_reaches_the_gradient_through_the_field():
    jumps = jpos.Jumps(lambda t, x, rate: rate, lambda t, x, rate, mark: 1.0)
    sde = coupled(lambda x, field, _: field, jumps=jumps)

    def mean(rate):
        return solve(sde, ONE, args=rate, num_steps=20, num_samples=8192).mean[0]

    assert_close(jax.grad(mean)(2.0), np.e - 1, rtol=0.05)


def test_a_derivative_through_a_step_of_the_field_is_refused():
    sde = coupled(lambda x, field, _: field, 1.0, lambda t, x, args: x > 0)
    with pytest.raises(ValueError, match="With `mean_field`, a derivative"):
        jax.grad(lambda x0: solve(sde, jpos.Point(x0)).mean[0])(0.0)
    kinked = coupled(lambda x, field, _: jnp.maximum(field - 1, 0) + 1)
    with pytest.raises(ValueError, match="With `mean_field`, a second derivative"):
        jax.hessian(lambda x0: solve(kinked, jpos.Point(x0), **PLAIN).mean[0])(0.5)


# The exact field is zero. Its sampling noise grows, and moves the whole ensemble.
UNSTABLE = coupled(lambda x, field, _: 4 * field, 1.0)
ORIGIN = jpos.Point(0.0)


@pytest.mark.parametrize("method", [jpos.Independent(), jpos.Sobol()], ids=repr)
def test_the_total_error_covers_the_bias_of_a_finite_ensemble(method):
    sizes = {"num_samples": 4096, "num_replicas": 64, "total_error": True}
    found = solve(UNSTABLE, ORIGIN, measure=square, method=method, **sizes)
    assert abs(found.mean[0] - 1) <= found.total_error[0] < 0.8
    assert method == jpos.Sobol() or found.mean[0] - 1 > 4 * found.stderr[0]


@pytest.mark.long_running
@pytest.mark.parametrize("method", [None, jpos.Independent()], ids=repr)
def test_estimate_bounds_the_bias_that_only_fine_grids_show(method):
    settings = {"t1": 1.0, "measure": square, "tol": 0.08, "key": KEY, "method": method}
    found = jpos.estimate(UNSTABLE, ORIGIN, max_seconds=120, **settings)
    assert found.result == jpos.RESULTS.successful and abs(found.value - 1) <= found.error


@pytest.mark.long_running
def test_the_error_covers_a_bias_that_falls_as_a_root():
    sde = coupled(lambda x, field, _: jnp.abs(field), 1.0)
    for key in jax.random.split(KEY, 5):
        found = jpos.estimate(sde, ORIGIN, t1=1.0, measure=state, tol=3e-3, key=key)
        assert abs(found.value) <= found.error


def test_a_rare_switch_in_the_field_widens_the_error():
    sde = jpos.SDE(
        lambda t, x, args, field: jnp.stack([0, field]),
        lambda t, x, args, field: jnp.array([1.0, 0.0]),
        mean_field=lambda t, x, args: 1e7 * (x[0] > 5.2),
    )
    found = solve(sde, jpos.Point([0.0, 0.0]), total_error=True, **PLAIN)
    exact = scipy.integrate.quad(
        lambda t: 5e6 * scipy.special.erfc(5.2 / (2 * t) ** 0.5), 0, 1
    )
    assert found.mean[0, 1] == 0 and found.total_error[0, 1] > exact[0]


def test_a_short_pulse_that_acts_through_the_field_is_found():
    def drift(t, x, args, field):
        return 1e5 * (jnp.abs(t - 0.503) < 1e-6) * (1 - field)

    sde = jpos.SDE(drift, lambda t, x, args, field: 0.0, mean_field=state)
    assert_close(solve(sde, ORIGIN, **PLAIN).mean[0], 1 - np.exp(-0.2), rtol=0.01)


@pytest.mark.long_running
def test_a_narrow_bump_in_the_field_is_covered_or_resolved():
    sde = coupled(
        lambda x, field, _: field,
        0.1,
        lambda t, x, args: jnp.exp(-(((t - 0.503) / 2e-4) ** 2)) / 2e-4,
    )
    found = solve(sde, ORIGIN, total_error=True, **PLAIN)
    assert abs(found.mean[0] - np.pi**0.5) <= found.total_error[0]
    found = jpos.estimate(sde, ORIGIN, t1=1.0, measure=state, tol=0.01, key=KEY)
    assert abs(found.value - np.pi**0.5) <= found.error <= 0.01


@pytest.mark.long_running
def test_estimate_on_kuramotos_oscillators():
    settings = {"t1": 3.0, "measure": cosine, "tol": 2e-5, "key": KEY, "max_seconds": 120}
    found = jpos.estimate(OSCILLATORS, jpos.Point(0.5), **settings)
    assert found.result == jpos.RESULTS.successful
    assert abs(found.value - order_parameter(3.0)) <= found.error


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_with_ranks():
    jumps = jpos.Jumps(lambda t, x, args: 2.0, lambda t, x, args, mark: 0.5)
    sde = coupled(lambda x, field, _: field, jumps=jumps)
    found = jpos.estimate(
        sde, ONE, t1=1.0, measure=state, tol=2e-3, key=KEY, method=jpos.Combined()
    )
    assert abs(found.value - (2 * np.e - 1)) <= found.error <= 2e-3


@pytest.mark.parametrize("stiff", ["linear", "implicit"])
def test_a_stiff_pull_towards_the_mean_is_refused(stiff):
    if stiff == "linear":
        sde, scheme = coupled(lambda x, field, _: 1e4 * field + 1, 0.1, linear=-1e4), None
    else:
        sde, scheme = (
            coupled(lambda x, field, _: 1e4 * (field - x) + 1, 0.1),
            jpos.Implicit(),
        )
    with pytest.raises(RuntimeError, match="`mean_field` changes `drift` too fast"):
        solve(sde, ONE, scheme=scheme, **PLAIN)


def test_bad_input_is_named():
    lacking = jpos.SDE(
        lambda t, x, args: x, lambda t, x, args, field: 1.0, mean_field=state
    )
    with pytest.raises(TypeError, match=r"`drift`.*f\(t, x, args, field\)"):
        solve(lacking, ONE)
    with pytest.raises(TypeError, match="`mean_field` must be a function"):
        coupled(lambda x, field, _: x, field=1.0)
    with pytest.raises(ValueError, match="`mean_field` cannot go with `Splitting`"):
        solve(OSCILLATORS, ONE, method=jpos.Splitting(state))
    with pytest.raises(ValueError, match="`mean_field` cannot go with `t1=inf`"):
        jpos.estimate(OSCILLATORS, ONE, t1=np.inf, measure=cosine, tol=0.1, key=KEY)
