"""The noise of split paths, stratified along the direction that changes their score."""

from dataclasses import dataclass

import jax.numpy as jnp

from jpos._base.ensemble import dot, finite
from jpos._base.scaling import length, reciprocal
from jpos._base.state import Noise, Noises, State, States
from jpos._base.xla import materialised
from jpos._sampling.sources.base import Draw, Ranked
from jpos._step.step import Seeds, Step


@dataclass(frozen=True)
class AlongScore(Ranked):
    """Ranked noise, reflected so that its first coordinate raises each path's score.

    Neighbours in rank have the same score, but may be far apart in other respects. They
    share their outcomes evenly only if the same coordinate decides the score of each. A
    reflection leaves the law of normal noise as it is.

    The memory holds the gradient of each path's score, which the `Splitter` renews.
    """

    def first_memory(self, seeds: Seeds, states: States) -> States:
        return jnp.zeros_like(states)

    def draw(self, step: Step, memory: States) -> Draw:
        def pulled(x: State, slope: State) -> Noise:
            return finite(step.pull(x, slope))

        noise, words, _ = super().draw(step, None)
        if not len(noise):
            return Draw(noise, words, memory)
        way = step.each(pulled)(step.states, memory)
        return Draw(turned_along(way, noise), words, memory)


def turned_along(way: Noises, noise: Noises) -> Noises:
    """Reflect each path's `noise`, so that its first coordinate points along `way`."""
    way = materialised(way)
    way *= materialised(reciprocal(length(way)))[None]
    # With this sign, Householder's vector is never short, so rounding cannot spoil it.
    sign = jnp.where(way[0] < 0, -1, 1).astype(way.dtype)
    mirror = materialised(way.at[0].add(sign))
    share = materialised(2 * dot(mirror, noise) / dot(mirror, mirror))
    return sign[None] * (share[None] * mirror - noise)
