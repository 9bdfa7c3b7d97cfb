"""Where steps begin and end: equal or given ones, split at save times and breakpoints.

A run goes one action at a time, to the next grid point, save time or breakpoint, whichever
comes first. A save time inside a step is thus as accurate as any other. The time of an
update is a breakpoint too, and each update there takes one action.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jpos._base.host import constant, namespace
from jpos._base.state import Time
from jpos._base.types import Flag

Count = Int[Array, ""]
# The earliest and the latest time that the coefficients are evaluated at.
Window = tuple[Time, Time]


class Dates(NamedTuple):
    """The `times` of the updates in their order, and which of the functions each takes."""

    times: Float[Array, " updates"]
    owners: Int[Array, " updates"]


class Position(NamedTuple):
    """How far a run has come. `elapsed` is counted from `t0`, so that a distant origin
    costs no precision."""

    elapsed: Time
    num_done: Count
    num_saved: Count
    on_grid: Flag
    num_updated: Count | None = None


class StepTimes(NamedTuple):
    """One step.

    Attributes:
        number: The interval of the grid that it lies in.
        part: Tells the steps of one interval apart; zero for the first.
        window: The times that the coefficients may see, if there are breakpoints.
        elapsed: `t`, counted from `t0`.
        arrives: Whether it ends on the grid.
    """

    t: Time
    dt: Time
    number: Count
    part: Count | int = 0
    window: Window | None = None
    elapsed: Any = None
    arrives: Any = None


class Action(NamedTuple):
    """Take the `step` if `moves`. Then, at `time`, make the next update if `updates`, and
    fill the record `slot` if `saves`.

    `lag` is the save time less `time`. That is zero, but its derivative is not if the
    record `borrows` the end of a step that stopped there for another reason.
    """

    step: StepTimes
    moves: Flag
    time: Time
    saves: Flag
    slot: Count
    lag: Time
    borrows: Flag
    updates: Flag | None = None


class Timeline(eqx.Module):
    """Equal steps. At their end, actions do nothing. The functions get the time with any
    `origin` added, and rounded accordingly."""

    t0: Time
    t1: Time
    ts: Float[Array, " times"]
    breakpoints: Float[Array, " breakpoints"] | None
    dates: Dates | None
    origin: Time | None
    num_steps: Any

    @property
    def max_actions(self) -> int:
        num_breaks = 0 if self.breakpoints is None else len(self.breakpoints)
        return self.num_steps + len(self.ts) + num_breaks

    def rounding(self, dtype: Any) -> Time:
        """Times closer than this differ only by rounding, if counted from zero."""
        types = [leaf.dtype for leaf in jax.tree.leaves(self) if eqx.is_inexact_array(leaf)]
        eps = max(float(jnp.finfo(kind).eps) for kind in [dtype, *types])
        size = (
            abs(self.t0)
            + abs(self.t1)
            + (0 if self.origin is None else 2 * abs(self.origin))
        )
        return constant(4 * eps * size).astype(dtype)

    @property
    def usual_dt(self) -> Time | None:
        """A length that many steps have, if there is one."""
        return self.mean_dt

    @property
    def mean_dt(self) -> Time:
        return (self.t1 - self.t0) / self.num_steps

    def longest_dt(self, near_saves: bool = False) -> Time:
        """The longest step or, if `near_saves`, the longest that ends within its own length
        of a save time. What others leave of a mode too fast for them is gone by then."""
        return self.mean_dt

    def edge(self, number: Any, dtype: Any) -> Time:
        """The time from `t0` to the end of so many steps."""
        return number * self.mean_dt.astype(dtype)

    def all_edges(self) -> Float[Any, " edges"]:
        """The times from `t0` to the ends of all steps, in a trace or on the host."""
        return namespace(self.t0).arange(int(self.num_steps) + 1) * self.mean_dt

    def is_valid(self) -> Flag:
        valid = times_are_valid(self.t0, self.t1, self.ts)
        if self.breakpoints is None:
            return valid
        return valid & ~jnp.any(jnp.isnan(self.breakpoints))

    def next(self, position: Position) -> tuple[Action, Position]:
        """The next action, and where it leads."""
        now, num_done, num_saved, on_grid, num_updated = position
        grid = self.edge(num_done + 1, now.dtype)
        dt, shortest = self._lengths(num_done, now.dtype)
        slack = self._slack(shortest)
        slot = jnp.minimum(num_saved, len(self.ts) - 1)
        save_time = (jnp.sort(self.ts) - self.t0).astype(now.dtype)[slot]
        unfinished = num_done < self.num_steps
        num_passed, next_break, window = self._breaks_around(now + slack)

        if num_updated is not None:
            date = self._date(num_updated, now.dtype)
            next_break = jnp.where(date <= next_break + slack, date, next_break)
        stop = jnp.minimum(grid, next_break)
        saves = (num_saved < len(self.ts)) & ((save_time <= stop + slack) | ~unfinished)
        end = jnp.where(saves, save_time, grid)
        # Of times that coincide, the step ends at the one whose derivative it must carry.
        breaks = next_break <= end + slack
        end = jnp.where(breaks, next_break, end)
        arrives = unfinished & (end >= grid - slack)
        moves = arrives | (unfinished & (end > now + slack))
        elapsed = jnp.where(moves, end, now)

        part = jnp.where(on_grid, 0, 1 + num_saved + num_passed)
        dt = jnp.where(moves, end - now, dt)
        step = StepTimes(self._time(now), dt, num_done, part, window, now, arrives)
        lag, borrows = save_time - elapsed, breaks | ~moves
        updates = None
        if num_updated is not None:
            updates = self._date(num_updated, now.dtype) <= elapsed + slack
            num_updated += updates
            saves &= self._date(num_updated, now.dtype) > elapsed + slack
        action = Action(
            step, moves, self._time(elapsed), saves, slot, lag, borrows, updates
        )
        on_grid = jnp.where(moves, arrives, on_grid)
        counts = num_done + arrives, num_saved + saves
        return action, Position(elapsed, *counts, on_grid, num_updated)

    def num_updates_before(self, last_update: Time | None, dtype: Any) -> Count | None:
        """How many lie before the start, or up to the `last_update` of an earlier run."""
        if self.dates is None:
            return None
        slack, times = self._slack(self._lengths(jnp.int32(0), dtype)[1]), self.dates.times
        is_done = (times - self.t0).astype(dtype) < -slack
        if last_update is not None:
            is_done |= times <= last_update + slack
        return jnp.sum(is_done, dtype=jnp.int32)

    def has_just_updated(self, position: Position) -> Flag:
        """Whether no step has followed the last update."""
        now, count = position.elapsed, position.num_updated
        if count is None:
            return jnp.array(False)
        slack = self._slack(self._lengths(position.num_done, now.dtype)[1])
        return (count > 0) & (self._date(count - 1, now.dtype) >= now - slack)

    def padded(self, ends: Any, num_steps: Any, usual_dt: Time) -> "Padded":
        """With other steps, whose `ends` are counted from `t0`."""
        times = self.t0, self.t1, self.ts, self.breakpoints, self.dates, self.origin
        return Padded(*times, num_steps, ends, usual_dt)

    def _date(self, number: Count, dtype: Any) -> Time:
        """The time from `t0` to the update after so many, if there is one."""
        assert self.dates is not None
        times = self.dates.times
        date = (times[jnp.minimum(number, len(times) - 1)] - self.t0).astype(dtype)
        return jnp.where(number < len(times), date, jnp.inf)

    def _lengths(self, number: Count, dtype: Any) -> tuple[Time, Time]:
        """That of a step, and the least among it and its neighbours."""
        return self.mean_dt.astype(dtype), self.mean_dt.astype(dtype)

    def _time(self, elapsed: Time) -> Time:
        return (self.t0 + elapsed).astype(elapsed.dtype)

    def _breaks_around(self, elapsed: Time) -> tuple[Any, Any, Window | None]:
        """How many breakpoints lie behind, when the next one comes, and their window."""
        if self.breakpoints is None:
            return 0, jnp.inf, None
        breaks = (self.breakpoints - self.t0).astype(elapsed.dtype)
        passed = breaks <= elapsed
        last = jnp.max(jnp.where(passed, breaks, -jnp.inf))
        ahead = jnp.min(jnp.where(passed, jnp.inf, breaks))
        margin = self.rounding(elapsed.dtype)
        window = self._time(last) + margin, self._time(ahead) - margin
        return jnp.sum(passed, dtype=jnp.int32), ahead, lax.stop_gradient(window)

    def _slack(self, dt: Time) -> Time:
        """Times closer than this differ only by rounding, if counted from `t0`."""
        elapsed = 4 * jnp.finfo(dt.dtype).eps * (self.t1 - self.t0)
        slack = (elapsed + self.rounding(self.ts.dtype)).astype(dt.dtype)
        return lax.stop_gradient(jnp.minimum(slack, dt / 4))


class Graded(Timeline):
    """The steps end at `step_ts`."""

    step_ts: Float[Array, " edges"]

    @property
    def usual_dt(self) -> Time | None:
        return None

    def longest_dt(self, near_saves: bool = False) -> Time:
        lengths = jnp.diff(self.step_ts)
        if not near_saves:
            return jnp.max(lengths)
        saves = jnp.append(jnp.sort(self.ts), jnp.inf)
        following = saves[jnp.searchsorted(saves, self.step_ts[:-1] + lengths / 4)]
        return jnp.max(jnp.where(following - self.step_ts[1:] <= lengths, lengths, 0))

    def edge(self, number: Any, dtype: Any) -> Time:
        return (self.step_ts[jnp.minimum(number, self.num_steps)] - self.t0).astype(dtype)

    def all_edges(self) -> Float[Any, " edges"]:
        return self.step_ts - self.t0

    def is_valid(self) -> Flag:
        return super().is_valid() & steps_are_valid(self.t0, self.t1, self.step_ts)

    def _lengths(self, number: Count, dtype: Any) -> tuple[Time, Time]:
        near = jnp.clip(number + np.arange(-1, 2, dtype=np.int32), 0, self.num_steps - 1)
        lengths = (self._end(near + 1) - self._end(near)).astype(dtype)
        return lengths[1], jnp.min(lengths)

    def _end(self, number: Any) -> Time:
        return self.step_ts[number]


class Padded(Graded):
    """`num_steps` is an array, so one program serves all grids. `step_ts` is counted from
    `t0`, and may be a window in which the end of step `n` has the place `n % len(step_ts)`.
    Unused `breakpoints` are infinite."""

    common_dt: Time

    @property
    def max_actions(self) -> Any:
        breaks = self.breakpoints
        num_breaks = 0 if breaks is None else jnp.sum(breaks < self.t1, dtype=jnp.int32)
        # Updates at `t1` are not among those.
        num_updates = 0 if self.dates is None else len(self.dates.times)
        return self.num_steps + len(self.ts) + num_breaks + num_updates

    @property
    def usual_dt(self) -> Time:
        return self.common_dt

    def edge(self, number: Any, dtype: Any) -> Time:
        return self._end(jnp.minimum(number, self.num_steps)).astype(dtype)

    def _end(self, number: Any) -> Time:
        return self.step_ts[number % len(self.step_ts)]


def steps_are_valid(t0: Any, t1: Any, step_ts: Any) -> Any:
    """Whether `step_ts` increases from `t0` to `t1`, up to rounding at both ends."""
    slack = 4 * np.finfo(step_ts.dtype).eps * (abs(t0) + abs(t1))
    meets = (abs(step_ts[0] - t0) <= slack) & (abs(step_ts[-1] - t1) <= slack)
    return meets & (step_ts[1:] > step_ts[:-1]).all()


def times_are_valid(t0: Any, t1: Any, ts: Any) -> Any:
    """Whether `ts` lies between `t0` and a later `t1`, up to rounding."""
    slack = 4 * np.finfo(ts.dtype).eps * (abs(t0) + abs(t1))
    return (t0 < t1) & (t1 < np.inf) & ((ts >= t0 - slack) & (ts <= t1 + slack)).all()
