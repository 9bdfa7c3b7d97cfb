import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import KEY

from jpos._base.ensemble import Ensemble
from jpos._base.loops import on_subset
from jpos._base.random import sobol, strata
from jpos._base.random.ranks import ranked
from jpos._base.random.streams import replica_streams

STREAMS = replica_streams(KEY, 4000)


def uniforms(size, count, among=None):
    """For each stream, row and trajectory."""
    draws = strata.Draws(Ensemble(size), jnp.arange(size, dtype=jnp.uint32))
    return np.asarray(jax.vmap(lambda s: draws.words(s, count, among))(STREAMS)) / 2**32


def test_the_points_fill_the_boxes_of_a_net():
    indices = jnp.arange(1024, dtype=jnp.uint32)
    points = np.asarray(
        sobol.sobol_words(STREAMS[0], indices, 40, 1024, group=64), np.int64
    )
    assert np.all(np.sort(points >> 22) == np.arange(1024))
    for bits in range(11):
        boxes = (points[0] >> 32 - bits << 10 - bits) + (points[1] >> 22 + bits)
        assert len(set(boxes)) == 1024


def test_the_direction_numbers_are_sobols():
    points = scipy.stats.qmc.Sobol(40, scramble=False).random(4096)
    # SciPy's points are in Gray's order, in which this one has a single direction.
    expected = points[2 ** np.arange(1, 13) - 1].T
    assert np.all(sobol._reversed(sobol._directions(40, 12)) / 2**32 == expected)


def test_each_trajectory_alone_has_independent_uniform_words():
    for own in np.moveaxis(uniforms(5, 6), -1, 0):
        assert min(scipy.stats.kstest(row, "uniform").pvalue for row in own.T) > 1e-4
        assert np.max(np.abs(np.corrcoef(own.T) - np.eye(6))) < 0.07


def test_neighbours_share_out_the_range():
    blocks = np.sort(np.floor(16 * uniforms(64, 6)).reshape(-1, 16))
    assert np.all(blocks == np.arange(16))
    chosen = np.arange(100) % 3 == 1
    ends = uniforms(100, 1, chosen)[:, 0, chosen]
    for block in (ends[:, :16], ends[:, -16:]):
        assert np.all(np.sort(np.floor(16 * block)) == np.arange(16))


def test_words_that_reuse_a_coordinate_are_at_worst_like_antithetic_pairs():
    centred = 12**0.5 * (uniforms(256, 5) - 0.5)
    assert 256 * np.var(np.mean(centred[:, 0] * centred[:, 4], axis=1)) < 2


@pytest.mark.parametrize("ranks", [None, np.arange(200, dtype=np.uint32)[::-1]])
def test_lots_have_their_chances(ranks):
    chances = np.append(np.random.default_rng(0).random(198) ** 3, [0, 1])
    draws = strata.Draws(Ensemble(200), None if ranks is None else jnp.asarray(ranks))
    lots = np.asarray(jax.vmap(lambda s: draws.select(s, jnp.asarray(chances)))(STREAMS))
    spread = np.sqrt(chances * (1 - chances) / len(lots))
    assert np.all(np.abs(lots.mean(axis=0) - chances) <= 5 * spread)
    worst = np.max(np.abs(np.cumsum(lots - chances, axis=1)))
    assert worst > 10 if ranks is None else worst < 1.001


def test_ranks_follow_the_keys_that_vary_and_put_stopped_paths_last():
    x = np.random.default_rng(0).normal(size=1000) * 1e-20
    moving = np.arange(1000) % 4 > 0
    keys = jnp.stack([np.where(moving, 0.1, x), x])
    order = np.argsort(ranked(keys, jnp.asarray(moving), Ensemble(1000)))
    assert np.all(moving[order[:750]]) and np.all(np.diff(x[order[:750]]) > 0)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_neighbours_are_near_in_every_key(count):
    keys = np.random.default_rng(0).normal(size=(count, 4096))
    order = np.argsort(ranked(jnp.asarray(keys), jnp.ones(4096, bool), Ensemble(4096)))
    # Unordered, these are 0.95.
    assert np.all(
        np.median(np.abs(np.diff(keys[:, order])), axis=1) < 3 / 4096 ** (1 / count)
    )


@pytest.mark.parametrize("share", [0, 0.03, 1])
def test_a_function_on_few(share):
    values, chosen = np.random.default_rng(0).random((2, 1000))
    chosen = chosen < share
    found = on_subset(jnp.asarray(chosen), jnp.negative, jnp.zeros(1000))(
        jnp.asarray(values)
    )
    assert np.all(found == np.where(chosen, -values, 0))
