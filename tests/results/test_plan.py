"""`Solution.plan`, and the choices that it reports."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, DOUBLE_WELL, START, solve

import jpos

PLAIN = {"method": jpos.Independent(), "num_samples": 4}


def plan_of(sde, initial, **settings):
    """A plan is known as soon as a solve is traced."""
    found = []
    jax.eval_shape(lambda: found.append(solve(sde, initial, **settings).plan))
    return found[0]


def projector(t, x, args):
    normal = jnp.stack([x[0], x[1], -jnp.sinh(x[2]) * jnp.cosh(x[2])])
    return jnp.eye(3) - jnp.outer(normal, normal) / (normal @ normal)


def test_it_names_what_was_inferred_and_chosen():
    linear = plan_of(BROWNIAN, jpos.Point(np.zeros(9)))
    assert "9 real components in float64, found linear" in linear
    assert "Constraints: all means and covariances" in linear
    well = plan_of(DOUBLE_WELL, START, observables=jpos.Moments(4), scheme=jpos.Euler())
    assert "linear" not in well
    assert "Steps: 50 equal steps of Euler." in well
    assert "Constraints: moments up to degree 4, with the generator's targets" in well
    assert plan_of(DOUBLE_WELL, START, **PLAIN).endswith(
        "pseudo-random.\nConstraints: none."
    )
    assert repr(well) == str(well)


def test_the_defaults_do_not_expand_a_long_equation():
    catenoid = jpos.SDE(BROWNIAN.drift, projector, noise="matrix", calculus="stratonovich")
    assert "the scheme's own means as targets" in plan_of(catenoid, jpos.Point([1.0, 0, 0]))


def test_solutions_of_two_equations_still_stack():
    both = [solve(sde, START, **PLAIN) for sde in (BROWNIAN, DOUBLE_WELL)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)
    assert jax.tree.map(lambda leaf: leaf[1], stacked).plan == both[1].plan != both[0].plan
    with pytest.raises(TypeError, match="outside of `jit`"):
        jax.jit(lambda solution: solution.plan)(both[0])


def test_it_is_saved_and_earlier_files_have_none(tmp_path):
    solution = jax.jit(lambda: solve(BROWNIAN, START, **PLAIN))()
    jpos.save(tmp_path / "a.npz", solution)
    assert "found linear" in jpos.load(tmp_path / "a.npz").plan == solution.plan
    jpos.save(
        tmp_path / "b.npz", jpos.load(Path(__file__).parents[1] / "data/finished_v2.npz")
    )
    assert jpos.load(tmp_path / "b.npz").plan is None
