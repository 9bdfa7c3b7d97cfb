"""Coefficients that depend on a *mean field*: the ensemble's mean of a user's function.

All other parts see a drift and a diffusion `f(t, x)`. The field is bound into them as a
function of the time alone, so no scheme, event or constraint has to know of it.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jpos._base.state import Layout, State, Time
from jpos._base.xla import Packing
from jpos._trace.snapshot import Snapshot

# The share of the paths that follow the line of a `ProbingField`.
_ON_LINE = 0.1


class Field(eqx.Module):
    """The mean field during one step, which goes linearly from `first` to `last`.

    A mixture of two means is itself a mean, so the field stays possible: up to rounding, a
    variance is not negative and a probability does not exceed one.

    Attributes:
        start: The time at which the step starts.
        end: The time at which it ends, which is later than `start`.
        first: The field at `start`.
        last: The field at `end`.
    """

    start: Any
    end: Any
    first: PyTree
    last: PyTree

    @classmethod
    def constant(cls, value: PyTree, dtype: Any) -> Self:
        """Return the field that has this `value` at all times of this `dtype`."""
        return cls(np.zeros((), dtype), np.full((), np.inf, dtype), value, value)

    def __call__(self, t: Time) -> PyTree:
        share = (t - self.start) / (self.end - self.start)

        def mixed(first: Any, last: Any) -> Any:
            weight = share.astype(jnp.finfo(first.dtype).dtype)
            return (1 - weight) * first + weight * last

        return jax.tree.map(mixed, self.first, self.last)


class ProbingField(eqx.Module):
    """A field that is held at a `value`, but shows how its function changes with the time.

    Searches for pulses and for narrow features use it, since they evaluate the coefficients
    far more often than an ensemble's mean could be taken. It is the field of an ensemble in
    which a small share of the paths follows one straight line.

    Attributes:
        value: The field of the other paths.
        function: The function whose mean is the field.
        time: A time at which the line is at `centre`.
        centre: A state on the line.
        velocity: The rate at which the line moves, as a clock in the state does.
    """

    value: PyTree
    function: Snapshot
    time: Time
    centre: State
    velocity: State

    def __call__(self, t: Time) -> PyTree:
        on_line = self.function(t, self.centre + (t - self.time) * self.velocity)
        return jax.tree.map(
            lambda value, new: (1 - _ON_LINE) * value + _ON_LINE * new.astype(value.dtype),
            self.value,
            on_line,
        )


class Coupled(eqx.Module):
    """A drift or a diffusion, with the `field` that it takes as its last argument."""

    function: Snapshot
    field: Field | ProbingField

    @property
    def reads_time(self) -> bool:
        return self.function.reads_time

    def __call__(self, t: Time, x: State) -> PyTree:
        return self.function(t, x, self.field(t))

    def given(self, field: Field | ProbingField) -> Self:
        return dataclasses.replace(self, field=field)


def packing_of(mean_field: Snapshot, layout: Layout) -> Packing:
    """Return the shapes of the field, in which integers and booleans have become floats."""
    return Packing.of(eqx.filter_eval_shape(mean_field, *layout.example()), layout.dtype)


def placeholder(mean_field: Snapshot, layout: Layout) -> Field:
    """Return a field of ones, which stands in until there are states to take a mean of."""
    example = packing_of(mean_field, layout).example
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), example)
    return Field.constant(ones, layout.dtype)
