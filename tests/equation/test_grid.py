import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solve

import jpos

BOUNDARIES = ["periodic", "dirichlet", "neumann"]
WAVES = {"periodic": lambda a: np.cos(a + 0.3), "dirichlet": np.sin, "neumann": np.cos}


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("points", [(9,), (6, 7), (7, 5, 6)])
@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_the_laplacian_is_exact_on_a_wave(boundary, points, unit):
    lengths = np.array([2.0, 3.0, 0.5])[: len(points)]
    grid = jpos.Grid(points, lengths, boundary)
    k = (2 * np.pi if boundary == "periodic" else np.pi) * np.array([2, 1, 2])[
        : len(points)
    ]
    k /= lengths
    wave = unit * np.prod(
        np.broadcast_arrays(*map(WAVES[boundary], map(np.multiply, k, grid.x))), 0
    )
    fields = np.stack([wave, 2 * wave])
    assert_close(grid.operator(-grid.k2)(fields), -(k @ k) * fields, atol=1e-10)
    assert grid.k2.shape == points
    assert grid.cell * np.prod(points) == pytest.approx(np.prod(lengths))
    assert grid.white == pytest.approx(grid.cell**-0.5)


@pytest.mark.parametrize("count", [8, 9])
def test_a_derivative_keeps_a_field_real_and_dispersion_does_not(count):
    grid = jpos.Grid(count, 2 * np.pi)
    (x,), (k,) = grid.x, grid.k
    assert_close(k, count * np.fft.fftfreq(count), atol=1e-14)
    slope = grid.operator(1j * k)(np.sin(2 * x))
    assert slope.dtype == np.float64
    assert_close(slope, 2 * np.cos(2 * x), atol=1e-13)
    assert_close(grid.operator(1j * k**2)(np.sin(2 * x)), 4j * np.sin(2 * x), atol=1e-13)
    assert_close(grid.operator(k)(np.sin(2 * x)), -2j * np.cos(2 * x), atol=1e-13)


def test_a_traced_symbol_that_would_lose_a_part_of_the_field_is_refused():
    grid = jpos.Grid(8, 2 * np.pi)
    (x,), (k,) = grid.x, grid.k
    apply = jax.jit(lambda symbol: grid.operator(symbol)(np.sin(x)))
    assert_close(apply(k**2), np.sin(x), atol=1e-13)
    assert_close(apply(k + 0j), -1j * np.cos(x), atol=1e-13)
    with pytest.raises(Exception, match="`symbol` is not even"):
        apply(k).block_until_ready()


def start_with(linear, x0):
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, linear=linear)
    return solve(sde, jpos.Point(x0))


SQUARE = jpos.Grid((4, 6), (1.0, 1.0))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("`points`", lambda: jpos.Grid(0, 1.0)),
        ("`points` and `lengths`", lambda: jpos.Grid((4, 4), (1.0,))),
        ("`points` and `lengths`", lambda: jpos.Grid((2,) * 4, (1.0,) * 4)),
        ("`lengths`", lambda: jpos.Grid(4, -1.0)),
        ("`lengths`", lambda: jpos.Grid(4, np.inf)),
        ("`boundary`", lambda: jpos.Grid(4, 1.0, "open")),
        ("`symbol`", lambda: SQUARE.operator(np.ones(6))),
        ("`symbol`", lambda: SQUARE.operator(np.ones((6, 4)))),
        ("`symbol`", lambda: SQUARE.operator(np.nan)),
        (
            "`symbol`",
            lambda: start_with(SQUARE.operator(np.ones((3, 4, 6))), np.ones((4, 6))),
        ),
        ("grid.*`linear`", lambda: start_with(SQUARE.operator(1), np.ones((6, 4)))),
        ("`linear`.*grid.operator", lambda: start_with(SQUARE, np.ones((4, 6)))),
        ("`linear`", lambda: start_with(jnp.sin, 1.0)),
        ("`linear`", lambda: start_with("fast", 1.0)),
        ("`linear`", lambda: start_with([1.0, np.inf], np.ones(2))),
        (r"`linear`.*\(3, 3\)", lambda: start_with(np.ones((3, 2)), np.ones(3))),
        ("`linear`.*structure", lambda: start_with({"a": 1.0}, {"a": 0.0, "b": 0.0})),
    ],
)
def test_what_does_not_fit_is_refused_by_name(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
