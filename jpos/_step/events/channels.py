"""The rates, marks and changes of an equation's jumps, as functions of the flat state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base import checks
from jpos._base.ensemble import add
from jpos._base.random.streams import pick, to_normal, to_uniform
from jpos._base.state import Layout, State, Time, as_arrays
from jpos._base.types import Bits
from jpos._problem.initial import AbstractDistribution, AbstractTransformed
from jpos._problem.shapes import as_state
from jpos._step.dynamics import Dynamics
from jpos._trace.autodiff import derivatives_only
from jpos._trace.trace import Traced, trace

Rates = Float[Array, " channels"]


@dataclass(frozen=True)
class Channels:
    """All kinds of jump of an equation, each of which is a channel.

    A jump is decided by `num_words` uniform 32-bit words. The first picks the channel, if
    there are several, and the others give the mark.

    Attributes:
        layout: The layout of the flat state.
        jumps: The `rate`, `change` and `marks` of each channel.
        traced_rates: The traced function that returns each rate and its square root.
    """

    layout: Layout
    jumps: Sequence[Any]
    traced_rates: Traced

    @classmethod
    def of(cls, jumps: Sequence[Any], layout: Layout) -> Self:
        def rates(t: Time, x: State) -> list[tuple[Array, Array]]:
            values = (jump.rate(t, x) for jump in jumps)
            checked = (checks.real_output("rate", value, max_ndim=0) for value in values)
            return [(rate, jnp.sqrt(rate)) for rate in checked]

        return cls(layout, jumps, trace(rates, *layout.example()))

    @property
    def num_words(self) -> int:
        return (len(self.jumps) > 1) + max(_num_words(jump.marks) for jump in self.jumps)

    @property
    def typical_words(self) -> Bits:
        """Words that give each mark its upper quartile, for probing a jump's change."""
        return jnp.full(self.num_words, 3 << 30, jnp.uint32)

    def rates(self, t: Time, x: State) -> Rates:
        # Where a parameter makes a rate zero, no path jumps, so the likelihood ratio misses
        # the effect of a higher rate. The square root has an infinite derivative there,
        # which turns that wrong derivative into NaN.
        pairs = self.traced_rates.function(t, x)
        rates = [rate + 0 * derivatives_only(root) for rate, root in pairs]
        return jnp.stack(rates).astype(self.layout.dtype)

    def pick(self, rates: Rates, words: Bits) -> Bool[Array, " channels"]:
        """Return a one-hot mask of a channel, drawn in proportion to `rates`."""
        return pick(rates, to_uniform(words[0], rates.dtype) if len(words) else rates[0])

    def changes(self, t: Time, x: State, words: Bits) -> list[State]:
        """Return what each channel would add to `x`, with the mark that `words` give."""
        words = words[len(self.jumps) > 1 :]
        values = (jump.change(t, x, _mark(jump.marks, words)) for jump in self.jumps)
        return [as_state("change", value, self.layout) for value in values]

    def mean_change(self, t: Time, x: State, words: Bits | None = None) -> State:
        """Return the sum of each rate times its change, with typical marks by default."""
        changes = self.changes(t, x, self.typical_words if words is None else words)
        pairs = zip(self.rates(t, x), changes, strict=True)
        return add(rate * change for rate, change in pairs)

    def added_to(self, dynamics: Dynamics, words: Bits) -> Dynamics:
        """Return `dynamics` with each rate times its change added to the drift.

        The changes have the mark that `words` give. The mean over the marks is the drift
        that the jumps cause.
        """

        def drift(t: Time, x: State) -> State:
            return dynamics.drift(t, x) + self.mean_change(t, x, words)

        return replace(dynamics, drift=drift)

    def jump(
        self, t: Time, x: State, picked: Bool[Array, " channels"], words: Bits
    ) -> State:
        """Return `x` after a jump of the `picked` channel, if any."""
        pairs = zip(picked, self.changes(t, x, words), strict=True)
        return x + add(jnp.where(is_picked, change, 0) for is_picked, change in pairs)


def _num_words(marks: AbstractDistribution | None) -> int:
    """Return how many 32-bit words a mark needs: one for each latent normal, or a key."""
    if isinstance(marks, AbstractTransformed):
        return marks._layout().size
    return 0 if marks is None else 2


def _mark(marks: AbstractDistribution | None, words: Bits) -> PyTree:
    """Return the draw from the distribution `marks` that the random `words` give."""
    if isinstance(marks, AbstractTransformed):
        layout = marks._layout()
        latent = to_normal(words[: layout.size]).astype(layout.dtype)
        return layout.unflatten(marks._transform()(latent))
    if marks is None:
        return None
    return as_arrays(marks.sample(jax.random.wrap_key_data(words[:2], impl="threefry2x32")))
