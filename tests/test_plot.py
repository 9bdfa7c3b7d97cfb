import numpy as np
import pytest
from helpers import assert_close, solve_model
from matplotlib.figure import Figure

import jpos

MODEL = jpos.models.kubo_oscillator(omega=2.0)


def run(**settings):
    defaults = {"ts": [1.0, 0.0, 0.5], "num_replicas": 2, "observables": jpos.Moments(2)}
    return solve_model(MODEL, **defaults | settings)


def axes():
    return Figure().subplots()


def test_means_draws_both_parts_and_the_exact_curve():
    real, imaginary, exact, _ = jpos.plot.means(run(), axes(), exact=MODEL.exact).lines
    expected = MODEL.exact(np.array([0, 0.5, 1]))
    assert_close(real.get_ydata() + 1j * imaginary.get_ydata(), expected, atol=5e-3)
    assert_close(exact.get_ydata(), MODEL.exact(exact.get_xdata()).real, atol=1e-14)


def test_distribution_counts_every_sample():
    assert jpos.plot.distribution(run(), axes()).collections[0].get_array().sum() == 2048


def test_newton_adds_up_to_the_total():
    iterations = jpos.plot.newton(run(), axes()).patches[0].get_data().values
    assert_close(25 * iterations.sum(), run().stats["num_iterations"], atol=1e-9)


def test_error_against_cost():
    plain = run(method=jpos.Independent())
    ax = jpos.plot.error_against_cost({"POS": [run()], "plain": [plain]}, axes())
    assert_close(ax.lines[1].get_xydata()[0], np.array([2 * 50 * 1024, plain.stderr.max()]))
    with pytest.raises(ValueError, match="num_replicas"):
        jpos.plot.error_against_cost(
            [run(method=jpos.Independent(), num_replicas=1)], axes()
        )
