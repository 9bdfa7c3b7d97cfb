"""The observables of dense constraints: the defaults, and those that the user names."""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax

from jpos._base.ensemble import Ensemble, Rows, each
from jpos._base.scaling import reciprocal, squeezed
from jpos._base.state import Layout, State, States, Time
from jpos._problem.observables import (
    MAX_CONSTRAINTS,
    AbstractObservables,
    Block,
    Features,
    coordinates,
    highest_degree,
)
from jpos._sampling import safeguards
from jpos._sampling.dense.undefined import zero_where_undefined
from jpos._trace.structure.degrees import Structure
from jpos._trace.switches.flattening import has_steps
from jpos._trace.trace import Traced, trace

from .facts import FEW_COORDINATES, Facts

# The most powers that multiply a mean field's functions, the most such products, and the
# size of the first function, relative to its mean size, at which its powers level off.
_FIELD_POWERS, _MAX_FIELD_PRODUCTS, _BEND = 4, 16, 4.0


def default_blocks(facts: Facts, budget: int) -> list[Block]:
    """Return at most `budget` observables that suit the dimension, size and measure.

    - One coordinate gets its first two moments, and bounded polynomials.
    - With 2 to 4 coordinates, a smooth scalar measure that ignores the time gets the
      moments up to degree 2, and bounded polynomials of the measure. Any other measure gets
      the moments up to degree `6 - dim`.
    - More coordinates get only the measure itself, if it is smooth and ignores the time.

    The `field_blocks` of a mean field come after the moments, with some of their products.
    In one dimension they take the place of as many bounded polynomials. The degrees are
    lowered until the budget and the ensemble can afford them.

    The bounded blocks raise the net gain over that of moments alone 360-fold on the laser,
    and ten million times on the double well.
    """
    layout, num_samples = facts.layout, facts.num_samples
    dim, budget = layout.size, min(budget, safeguards.affordable(num_samples, named=False))
    bounded_degree = safeguards.bounded_degree(num_samples, layout.dtype)
    measured = zero_where_undefined(function_block(facts.measure, layout))
    usable = measured.expandable and facts.measured.uses_state
    blocks: list[Block] = []

    def add(block: Block, limit: int) -> None:
        """Append `block` with the highest degree up to `limit` that the budget allows."""
        remaining = budget - sum(block.count for block in blocks)
        if degree := highest_degree(block.size, remaining, limit):
            blocks.append(replace(block, degree=degree))

    def add_field() -> None:
        for block in field_blocks(facts):
            remaining = budget - sum(block.count for block in blocks)
            count = min(_FIELD_POWERS, min(remaining, _MAX_FIELD_PRODUCTS) // block.size)
            add(_with_products(block, count) if count > 1 else block, 1)

    moments = Block(coordinates, dim, affine=True)
    if dim == 1:
        # The two moments cover the tails, and make linear equations exact.
        add(moments, 2)
        add_field()
        num_of_field = sum(block.count for block in blocks[1:])
        add(Block(coordinates, dim, bounded=True), bounded_degree - num_of_field)
    elif dim <= FEW_COORDINATES:
        if usable and measured.size == 1:
            add(moments, 2)
            add_field()
            add(replace(measured, bounded=True), bounded_degree)
        else:
            add(moments, 6 - dim)
            add_field()
    elif usable:
        add(measured, 1)
    return blocks


def field_blocks(facts: Facts) -> list[Block]:
    """Return the functions of a mean field as observables, unless moments cover them.

    Their sampling noise would otherwise feed back into the drift. A field with steps, or
    with too many functions, is left to the other constraints.
    """
    if facts.field is None or Structure.of(facts.field).degree <= 2:
        return []
    block = zero_where_undefined(function_block(facts.field, facts.layout))
    is_few = 0 < block.size <= safeguards.affordable(facts.num_samples, named=False)
    is_usable = is_few and not has_steps(facts.field.closed.eqns)
    return [replace(block, name="the functions of the mean field")] * is_usable


def _with_products(block: Block, count: int) -> Block:
    """Return the features of `block`, times `count` bounded powers of its first feature.

    For the field of oscillators, these span the first harmonics of the phase. Polynomials
    cannot follow those once some phases have slipped by a turn.

    In such a run of Kuramoto's model, the products lower the error tenfold.
    """

    def features(t: Time, states: States, ensemble: Ensemble) -> Features:
        values = block.features(t, states, ensemble)
        first = lax.stop_gradient(each(lambda x: values(x)[0])(states))
        scale = reciprocal(ensemble.mean(jnp.abs(first)))

        def products(x: State) -> Rows:
            row = tuple(values(x))
            factor = squeezed(row[0] * scale, _BEND)
            return tuple(value * factor**power for power in range(count) for value in row)

        return products

    return replace(block, features=features, size=count * block.size)


def function_block(traced: Traced, layout: Layout) -> Block:
    """Return the block whose features are the real outputs of a traced function."""
    output, structure = Layout.of(traced.output, layout.dtype), Structure.of(traced)

    def features(t: Any, x: Any) -> Any:
        return output.flatten(traced.function(t, x))

    return Block(
        lambda t, states, ensemble: functools.partial(features, t),
        output.size,
        expandable=structure.smooth and not structure.uses_time,
        total=structure.total,
        output=output,
    )


def make_blocks(observables: list[Any], layout: Layout) -> list[Block]:
    """Check the user's `observables`, and return a block for each."""
    blocks = []
    for item in observables:
        if isinstance(item, AbstractObservables):
            blocks.append(item.block(layout))
            continue
        traced = trace(item, *layout.example())
        shapes = Layout.of(traced.output, layout.dtype).shapes
        if not shapes or any(len(shape) > 1 or 0 in shape for shape in shapes):
            raise ValueError(
                "A function in `observables` must return a scalar or a 1-D array, but "
                f"returned the shapes {shapes}. Flatten it with `ravel()`."
            )
        blocks.append(function_block(traced, layout))
    count = sum(block.count for block in blocks)
    if count > MAX_CONSTRAINTS:
        raise ValueError(
            f"`observables` has {count} constraints; the limit is {MAX_CONSTRAINTS}. "
            "Lower a `degree`, or keep the functions that bear on what you measure."
        )
    return blocks
