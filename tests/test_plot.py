import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_close, solve_model
from matplotlib.figure import Figure

import jpos
from jpos._io.drawing import label_two_decades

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


def test_means_draws_the_total_error_and_names_one_without_a_bound():
    solution = run(method=jpos.Independent(), num_replicas=1, total_error=True)
    band = jpos.plot.means(solution, axes()).collections[0].get_paths()[0].vertices
    assert_close(np.ptp(band[band[:, 0] == 1, 1]) / 2, solution.total_error[0], rtol=1e-12)
    point = jpos.plot.error_against_cost(solution, axes()).lines[0].get_ydata()
    assert_close(point, solution.total_error.max())

    unbounded = eqx.tree_at(lambda s: s.total_error, solution, np.array([np.inf, 0, 1]))
    assert "not bounded" in jpos.plot.means(unbounded, axes()).lines[0].get_label()


def test_means_draws_a_line_for_each_run_of_a_batch():
    batch = jax.tree.map(lambda a, b: np.stack([a, b]), run(), run(key=jax.random.key(1)))
    lines = jpos.plot.means(batch, axes()).lines
    assert [line.get_label() for line in lines[::2]] == [
        "Re value, run 0",
        "Re value, run 1",
    ]
    assert_close(lines[3].get_ydata(), batch.mean[1, [1, 2, 0]].imag)
    with pytest.raises(ValueError, match="batch"):
        jpos.plot.distribution(batch, axes())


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


@pytest.mark.parametrize("ends", [(2, 3), (0.012, 0.5), (9, 11), (1e-7, 1e3), (5, 5)])
def test_a_logarithmic_axis_keeps_its_data_and_shows_two_labels(ends):
    ax = axes()
    ax.loglog(ends, ends)
    label_two_decades(ax)
    ax.figure.draw_without_rendering()
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        assert low <= ends[0] <= ends[1] <= high
        assert sum(low <= tick <= high for tick in axis.get_majorticklocs()) >= 2


def test_a_single_named_mean_names_its_axis():
    solution = run(measure=lambda t, a, args: {"photons": abs(a) ** 2})
    assert jpos.plot.means(solution, axes()).get_ylabel() == "mean of photons"


def test_names_are_drawn_as_text():
    names = [r"$\oops_$", "_hidden", "光子"]
    solution = run(measure=lambda t, a, args: dict.fromkeys(names, a.real))
    samples = dict.fromkeys(names[::2], solution.samples.real)
    for ax in (
        jpos.plot.distribution(dataclasses.replace(solution, samples=samples), axes()),
        jpos.plot.error_against_cost(dict.fromkeys(names, (solution,)), axes()),
        jpos.plot.means(solution, axes()),
    ):
        ax.figure.draw_without_rendering()
    shown = {label.get_text() for label in ax.get_legend().get_texts()}
    assert shown in ({*names}, {*names[:2], r"\u5149\u5b50"})
