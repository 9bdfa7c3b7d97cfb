"""The steps of a run: a grid of equal or given steps, split at special times.

A run advances one *action* at a time, to the next grid point, save time or breakpoint,
whichever comes first. A save time inside a step is thus as accurate as any other. The time
of an update is a breakpoint too, and each update there takes one action.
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


class UpdateSchedule(NamedTuple):
    """The schedule of the updates.

    Attributes:
        times: The time of each update, in the order in which they are made.
        owners: For each update, the number of the function that it applies.
    """

    times: Float[Array, " updates"]
    owners: Int[Array, " updates"]


class Position(NamedTuple):
    """How far a run has come along its timeline.

    Attributes:
        elapsed: The time since `t0`. Counting from `t0` keeps a distant origin from costing
            precision.
        num_done: The number of intervals of the grid that are complete.
        num_saved: The number of save times that have been recorded.
        on_grid: Whether the run is at a grid point.
        num_updated: The number of scheduled updates that lie behind, or `None` if the
            equation has none.
    """

    elapsed: Time
    num_done: Count
    num_saved: Count
    on_grid: Flag
    num_updated: Count | None = None


class StepTimes(NamedTuple):
    """The times of one step, and its place on the grid.

    Attributes:
        t: The time at which the step starts.
        dt: The length of the step.
        number: The index of the grid interval that the step lies in.
        part: A number that tells the steps of one interval apart; zero for the first.
        window: The earliest and the latest time at which the coefficients may be evaluated,
            if there are breakpoints.
        elapsed: `t`, counted from `t0`.
        arrives: Whether the step ends on a grid point.
    """

    t: Time
    dt: Time
    number: Count
    part: Count | int = 0
    window: Window | None = None
    elapsed: Any = None
    arrives: Any = None


class Action(NamedTuple):
    """One iteration of a run: a step, then an update, then a save, each optional.

    Attributes:
        step: The times of the step.
        moves: Whether to take the step.
        time: The time after the action, at which any update and save are made.
        saves: Whether to record the measure.
        slot: The index of the record to fill, among the sorted save times.
        lag: The save time less `time`. For a save its value is zero, but its derivative is
            not if `borrows` is set.
        borrows: Whether the record uses the end of a step that stopped there for another
            reason than the save.
        updates: Whether to make the next update, or `None` if the equation has none.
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
    """A grid of equal steps, with the times at which a run splits them.

    Once the run has reached its end, further actions do nothing.

    Attributes:
        t0: The start of the run.
        t1: The end of the run.
        ts: The save times, in any order.
        breakpoints: The times at which steps are split, if any.
        dates: The schedule of the updates, if any.
        origin: If given, all times are counted from here. The user's functions get the time
            with `origin` added, and rounded accordingly.
        num_steps: The number of intervals of the grid.
    """

    t0: Time
    t1: Time
    ts: Float[Array, " times"]
    breakpoints: Float[Array, " breakpoints"] | None
    dates: UpdateSchedule | None
    origin: Time | None
    num_steps: Any

    @property
    def max_actions(self) -> int:
        """An upper bound on the number of actions that the run needs."""
        num_breaks = 0 if self.breakpoints is None else len(self.breakpoints)
        return self.num_steps + len(self.ts) + num_breaks

    def rounding(self, dtype: Any) -> Time:
        """Return the distance within which absolute times differ only by rounding."""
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
        """A step length that many steps share, or `None` if there is none."""
        return self.mean_dt

    @property
    def mean_dt(self) -> Time:
        return (self.t1 - self.t0) / self.num_steps

    def longest_dt(self, near_saves: bool = False) -> Time:
        """Return the length of the longest step.

        With `near_saves`, count only steps that end within their own length of a save time.
        The error that any other step leaves in a mode too fast for it has decayed by the
        time of the save.
        """
        return self.mean_dt

    def edge(self, number: Any, dtype: Any) -> Time:
        """Return the time from `t0` to the end of the first `number` steps."""
        return number * self.mean_dt.astype(dtype)

    def all_edges(self) -> Float[Any, " edges"]:
        """Return the times from `t0` to all grid points, in a trace or on the host."""
        return namespace(self.t0).arange(int(self.num_steps) + 1) * self.mean_dt

    def is_valid(self) -> Flag:
        valid = times_are_valid(self.t0, self.t1, self.ts)
        if self.breakpoints is None:
            return valid
        return valid & ~jnp.any(jnp.isnan(self.breakpoints))

    def next(self, position: Position) -> tuple[Action, Position]:
        """Return the action that follows `position`, and the position after it."""
        now, num_done, num_saved, on_grid, num_updated = position
        next_edge = self.edge(num_done + 1, now.dtype)
        dt, shortest = self._lengths(num_done, now.dtype)
        slack = self._slack(shortest)
        slot = jnp.minimum(num_saved, len(self.ts) - 1)
        save_time = (jnp.sort(self.ts) - self.t0).astype(now.dtype)[slot]
        unfinished = num_done < self.num_steps
        num_passed, next_break, window = self._breaks_around(now + slack)

        if num_updated is not None:
            date = self._date(num_updated, now.dtype)
            next_break = jnp.where(date <= next_break + slack, date, next_break)
        stop = jnp.minimum(next_edge, next_break)
        saves = (num_saved < len(self.ts)) & ((save_time <= stop + slack) | ~unfinished)
        end = jnp.where(saves, save_time, next_edge)
        # Of times that coincide, the step ends at the one whose derivative it must carry.
        breaks = next_break <= end + slack
        end = jnp.where(breaks, next_break, end)
        arrives = unfinished & (end >= next_edge - slack)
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
        """Return the number of scheduled updates that the run must skip.

        An update is skipped if it lies before `t0`, or no later than the `last_update` of
        the run that is being continued.
        """
        if self.dates is None:
            return None
        slack, times = self._slack(self._lengths(jnp.int32(0), dtype)[1]), self.dates.times
        is_done = (times - self.t0).astype(dtype) < -slack
        if last_update is not None:
            is_done |= times <= last_update + slack
        return jnp.sum(is_done, dtype=jnp.int32)

    def has_just_updated(self, position: Position) -> Flag:
        """Return whether an update has been made, and no step has followed it."""
        now, count = position.elapsed, position.num_updated
        if count is None:
            return jnp.array(False)
        slack = self._slack(self._lengths(position.num_done, now.dtype)[1])
        return (count > 0) & (self._date(count - 1, now.dtype) >= now - slack)

    def padded(self, ends: Any, num_steps: Any, usual_dt: Time) -> "Padded":
        """Return this timeline with other steps, whose `ends` are counted from `t0`."""
        times = self.t0, self.t1, self.ts, self.breakpoints, self.dates, self.origin
        return Padded(*times, num_steps, ends, usual_dt)

    def _date(self, number: Count, dtype: Any) -> Time:
        """Return the time from `t0` to update `number`, or infinity if there is none."""
        assert self.dates is not None
        times = self.dates.times
        date = (times[jnp.minimum(number, len(times) - 1)] - self.t0).astype(dtype)
        return jnp.where(number < len(times), date, jnp.inf)

    def _lengths(self, number: Count, dtype: Any) -> tuple[Time, Time]:
        """Return the length of step `number`, and the least of it and its neighbours."""
        return self.mean_dt.astype(dtype), self.mean_dt.astype(dtype)

    def _time(self, elapsed: Time) -> Time:
        return (self.t0 + elapsed).astype(elapsed.dtype)

    def _breaks_around(self, elapsed: Time) -> tuple[Any, Any, Window | None]:
        """Locate the time `elapsed` among the breakpoints.

        Return the number of breakpoints passed, the time from `t0` to the next, and the
        window of times that lie strictly between the last breakpoint and the next.
        """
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
        """Return the distance within which times since `t0` differ only by rounding.

        The distance is at most a quarter of the step length `dt`.
        """
        elapsed = 4 * jnp.finfo(dt.dtype).eps * (self.t1 - self.t0)
        slack = (elapsed + self.rounding(self.ts.dtype)).astype(dt.dtype)
        return lax.stop_gradient(jnp.minimum(slack, dt / 4))


class Graded(Timeline):
    """A timeline with unequal steps, whose grid points are `step_ts`."""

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
    """A timeline whose `num_steps` is an array, so that one program serves all grids.

    Unused `breakpoints` are infinite.

    Attributes:
        step_ts: The grid points, counted from `t0`. The array may be a circular window,
            which holds the end of step `n` at the index `n % len(step_ts)`.
        common_dt: A step length that many steps share.
    """

    common_dt: Time

    @property
    def max_actions(self) -> Any:
        breaks = self.breakpoints
        num_breaks = 0 if breaks is None else jnp.sum(breaks < self.t1, dtype=jnp.int32)
        # Updates at `t1` are not among the breakpoints counted above.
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
    """Return whether `step_ts` increases from `t0` to `t1`, up to rounding at the ends."""
    slack = 4 * np.finfo(step_ts.dtype).eps * (abs(t0) + abs(t1))
    meets = (abs(step_ts[0] - t0) <= slack) & (abs(step_ts[-1] - t1) <= slack)
    return meets & (step_ts[1:] > step_ts[:-1]).all()


def times_are_valid(t0: Any, t1: Any, ts: Any) -> Any:
    """Return whether `ts` lies between `t0` and a later, finite `t1`, up to rounding."""
    slack = 4 * np.finfo(ts.dtype).eps * (abs(t0) + abs(t1))
    return (t0 < t1) & (t1 < np.inf) & ((ts >= t0 - slack) & (ts <= t1 + slack)).all()
