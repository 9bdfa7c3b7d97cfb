"""One ensemble's run along one grid, and what the errors need to know of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._ensemble.packing import joined, sliced
from .._loop.carry import Carry
from .._loop.loop import Loop
from .._state import States, Time
from .._timeline import Padded
from .._types import Flag
from .roughness import Roughness, Survey

# How much the ensemble is stretched, in turn, to find a measure that no path has reached.
_STRETCHES = 1.5 ** np.arange(8)


class Summary(NamedTuple):
    """An ensemble at a save time. The first five fields are by entry of the measure.

    Attributes:
        mean: The mean.
        spread: The mean absolute deviation from it.
        peak: The largest deviation.
        rare: Whether most paths have one and the same value, as for a rare event.
        reach: If so, the size of a deviation from that value, seen or not.
        centre: The mean of each coordinate.
        width: Its mean absolute deviation.
        by_group: The mean in each group of the paths, if they are grouped.
    """

    mean: Any
    spread: Any
    peak: Any
    rare: Any
    reach: Any
    centre: Any
    width: Any
    by_group: Any = None


class Run(NamedTuple):
    """A `summary` for each save time, from early to late, and the `roughness` of the steps.
    `extent` is the largest mean absolute value that each coordinate has had."""

    summary: Summary
    roughness: Roughness
    extent: Any


@dataclass(frozen=True)
class SummaryLoop(Loop):
    """For the `grid`. The first `num_probes` paths measure the roughness, if it
    `surveys`."""

    grid: Padded
    num_probes: int
    surveys: Flag
    num_groups: int = 1

    def finished(self) -> tuple[Run, Carry, Carry]:
        """The run, and its first and its last carry."""
        first = self.begin()
        last = self.run(first, self.grid, self.grid.max_actions)
        return Run(last.records, last.watched.roughness, last.watched.extent), first, last

    def watch(self, t: Time, carry: Carry) -> Carry:
        states, survey = carry.states[:, : self.num_probes], carry.watched
        if survey is None:
            survey = Survey.of(carry.elapsed, states)
            return carry._replace(watched=survey.extended(self.ensemble, states))

        def surveyed() -> Survey:
            dynamics = self.plan.equation.dynamics
            return survey.after(dynamics, self.ensemble, self.grid, carry.position, states)

        after = lax.cond(self.surveys, surveyed, lambda: survey)
        return carry._replace(watched=after.extended(self.ensemble, states))

    def record(self, t: Time, carry: Carry) -> Summary:
        ensemble, states = self.ensemble, carry.states
        values = self._entries(t, states)
        (mean, deviations, spread), (centre, _, width) = self._spreads(values, states)
        peak, least = ensemble.max(jnp.stack([deviations, -deviations]))
        least, offsets = -least[:, None], states - centre[:, None]
        rare = ensemble.mean((deviations == least).astype(jnp.float32)) > 0.5

        def stretched(reach: Array, factor: Array) -> tuple[Float[Array, " entries"], None]:
            # The first stretch that finds a deviation gives its size. If the states have a
            # variance, the chance of going that far falls at least as the square.
            moved = self._entries(t, states + (factor - 1) * offsets)
            far = jnp.abs(jnp.abs(moved - mean[:, None]) - least)
            found = ensemble.max(jnp.where(jnp.isfinite(far), far, 0)) / factor**2
            return jnp.where(reach > 0, reach, found.astype(reach.dtype)), None

        nothing, factors = (
            jnp.zeros_like(least[:, 0]),
            jnp.asarray(_STRETCHES, states.dtype),
        )
        groups = values.reshape(len(values), self.num_groups, -1)
        return Summary(
            mean=mean,
            spread=spread,
            peak=peak,
            rare=rare,
            reach=lax.cond(
                jnp.any(rare),
                lambda: lax.scan(stretched, nothing, factors)[0],
                lambda: nothing,
            ),
            centre=centre,
            width=width,
            by_group=groups.mean(axis=-1).T if self.num_groups > 1 else None,
        )

    def _spreads(self, *parts: Inexact[Array, "_ samples"]) -> Iterator[tuple[Array, ...]]:
        """For each part: its means, the absolute deviations from those, and their means.
        A sum takes long to compile, so the parts share theirs."""
        rows = jnp.concatenate(parts)
        means = self.ensemble.mean(rows)
        deviations = jnp.abs(rows - means[:, None])
        spreads, first = self.ensemble.mean(deviations), 0
        for part in parts:
            own, real = slice(first, first := first + len(part)), part.real.dtype
            mean = means[own] if jnp.iscomplexobj(part) else means[own].real
            yield (
                mean.astype(part.dtype),
                *(a[own].astype(real) for a in (deviations, spreads)),
            )

    def _entries(self, t: Time, states: States) -> Inexact[Array, "entries samples"]:
        leaves = jax.tree.leaves(self.plan.values(t, states))
        return joined([leaf.reshape(-1, states.shape[1]) for leaf in leaves])


def like_measure(entries: Any, like: Any) -> Any:
    """From entries on the last axis to the pytree of the measure, which is `like` this."""
    leaves, structure = jax.tree.flatten(like)
    parts = sliced(entries, [leaf.size for leaf in leaves])
    return structure.unflatten(
        (part if leaf.dtype.kind == "c" else part.real).reshape(
            entries.shape[:-1] + leaf.shape
        )[()]
        for part, leaf in zip(parts, leaves, strict=True)
    )
