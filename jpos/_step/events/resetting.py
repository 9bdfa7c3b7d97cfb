"""A resetting boundary, at which a path takes a new state and goes on.

From the new state the path takes the rest of the step with fresh noise, which the strong
Markov property allows, and may touch a wall again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jpos._base.random.streams import Stream, single_words, substream, to_normal
from jpos._base.state import State, Time
from jpos._base.types import Flag, Scalar
from jpos._step.dynamics import Dynamics
from jpos._step.schemes.base import AbstractScheme
from jpos._trace.autodiff import refused

from .absorbing import Region
from .domain import Domain, Interval, Passage, Stop
from .touching import Touching, Walls, first_of

# Bounds the number of resets of one path in one step.
MAX_RESETS = 1024

_NO_DERIVATIVE = (
    "With `boundary=Resetting(...)`, a derivative would miss the change in which paths are "
    "reset. Take a central difference of two solves with one key. What `measure` alone "
    "depends on has a derivative."
)


class Reset(NamedTuple):
    """A reset map, and the walls at which it acts.

    Attributes:
        entries: A mask of those walls among the entries of the distance.
        apply: The map from the state on the wall to the new state.
    """

    entries: Bool[np.ndarray, " entries"]
    apply: Callable[[Time, State], State]


class _ResetProgress(NamedTuple):
    """The state of the loop over one path's resets in a step.

    Attributes:
        passage: The path's move over the part of the step that is left.
        share: The fraction of the step that is left.
        num_done: The number of iterations so far.
        has_stopped: Whether the path has met an absorbing wall.
        goes_on: Whether `passage` has yet to be searched for a touch.
    """

    passage: Passage
    share: Scalar
    num_done: Int[Array, ""]
    has_stopped: Flag
    goes_on: Flag


@dataclass(frozen=True)
class ResettingRegion(Region):
    """A region in which some walls reset a path, and the others absorb it.

    Attributes:
        maps: The resets. A wall that has none absorbs.
        dynamics: The equation that moves the paths.
        scheme: The explicit scheme that takes the rest of a step after a reset.
        box: The reflecting walls, which also act on a reset and on the rest of the step.
    """

    maps: Sequence[Reset]
    dynamics: Dynamics
    scheme: AbstractScheme
    box: Domain

    @property
    def stops(self) -> bool:
        return bool(self._absorbs.any())

    @property
    def resets(self) -> bool:
        return True

    @property
    def are_resetting(self) -> Bool[np.ndarray, "*gaps"]:
        return ~self._absorbs

    def holds(self, t: Time, x: State) -> Flag:
        return jnp.any(~(self.gaps(t, x) > 0) & self._absorbs) & jnp.all(jnp.isfinite(x))

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        return jnp.concatenate(
            [self.gaps(t, x), *(reset.apply(t, x) for reset in self.maps)]
        )

    def settle(self, t: Time, passage: Passage) -> State:
        """Reset a path that a jump or an update took beyond a wall, until it is clear."""
        touching = Touching(self, self._absorbs, self.dynamics)

        def passed(passage: Passage) -> Walls:
            old, new = passage
            contact = touching.contact(t, new)
            # After a bounce a path lies on a wall, which it does not meet again.
            is_clear = (contact.gap > 0) | (
                contact.leaves & (contact.gap >= self.gaps(t, old))
            )
            return ~is_clear & jnp.all(jnp.isfinite(new)) & ~self.holds(t, new)

        def reset(now: tuple[State, Walls, Array]) -> tuple[State, Walls, Array]:
            x, walls, num_done = now
            new = self._applied(t, x, first_of(walls))
            return new, passed(Passage(x, new)), num_done + 1

        def settled() -> State:
            first = passage.new, passed(passage), jnp.int32(0)
            return lax.while_loop(
                lambda now: jnp.any(now[1]) & (now[2] < MAX_RESETS), reset, first
            )[0]

        return refused(_NO_DERIVATIVE, settled)

    def stop(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, stream: Stream
    ) -> Stop:
        """Follow a path from reset to reset, until it is absorbed or the step ends."""
        # The rest of a step has a different length for each path. Beside a boundary a
        # linear part is slow, so it can join the drift.
        dynamics = replace(dynamics, drift=dynamics.whole_drift, linear=None)
        touching = Touching(self, self._absorbs, dynamics)

        def to_next_wall(now: _ResetProgress) -> _ResetProgress:
            reset_stream, is_first = substream(stream, now.num_done), now.num_done == 0
            touch = touching.first(
                interval, now.share, now.passage, is_first, substream(reset_stream, 0)
            )
            share = now.share * (1 - touch.share)
            rest = interval.last(share)
            x = self._applied(rest.start, touch.point, touch.wall)
            end = self._stepped(dynamics, rest, x, substream(reset_stream, 1))
            stops = jnp.any(touch.wall & self._absorbs)
            goes_on = jnp.any(touch.wall) & ~stops
            end = jnp.where(goes_on, end, jnp.where(stops, touch.point, now.passage.new))
            return _ResetProgress(Passage(x, end), share, now.num_done + 1, stops, goes_on)

        def stopped() -> Stop:
            one, no = jnp.ones_like(interval.dt), jnp.array(False)
            last = lax.while_loop(
                lambda now: now.goes_on & (now.num_done <= MAX_RESETS),
                to_next_wall,
                _ResetProgress(passage, one, jnp.int32(0), no, ~no),
            )
            return Stop(last.passage.new, last.has_stopped, one, last.goes_on)

        return refused(_NO_DERIVATIVE, stopped)

    @property
    def _absorbs(self) -> Bool[np.ndarray, " entries"]:
        """The walls that have no reset, and so stop a path."""
        return ~np.any([reset.entries for reset in self.maps], axis=0)

    def _applied(self, t: Time, x: State, wall: Walls) -> State:
        """Return `x` after the reset of `wall`, put on any manifold and into the box."""
        new = x
        for reset in self.maps:
            new = jnp.where(jnp.any(wall & reset.entries), reset.apply(t, x), new)
        return self.box.settle(t, Passage(x, self.dynamics.retracted(t, new)))

    def _stepped(
        self, dynamics: Dynamics, interval: Interval, x: State, stream: Stream
    ) -> State:
        """Return the end of a reflected step from `x` over `interval`, with fresh noise."""
        counts = np.cumsum([dynamics.num_noises, self.scheme.num_auxiliary(dynamics)])
        bits = single_words(stream, counts[1] + self.box.num_words)
        *normal, box_words = jnp.split(bits, counts)
        noise, auxiliary = (to_normal(part).astype(x.dtype) for part in normal)
        end = self.scheme.step(dynamics, interval.start, interval.dt, x, noise, auxiliary)
        end = dynamics.retracted(interval.end, end)
        return self.box.deflect(dynamics, interval, Passage(x, end), box_words)
