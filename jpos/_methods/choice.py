"""From the argument `observables` to dense and wide constraints."""

from dataclasses import replace
from typing import NamedTuple

from jaxtyping import PyTree

from .._equation.dynamics import Dynamics
from .._equation.feeds import feeds_of
from .._equation.state import Time
from .._equation.tracing import Traced
from .._events.events import Events
from .._observables.base import AbstractObservables, Block
from .._observables.basis import Basis
from .._observables.defaults import FEW_COORDINATES, default_blocks
from .._observables.function import Observables, as_list, make_blocks
from .._observables.undefined import zero_where_undefined
from .._schemes.base import AbstractScheme
from .base import AbstractMethod
from .ranking import Ranking
from .wide.plan import Wide


class Choice(NamedTuple):
    """The constraints of a run: `wide` ones on the noise, then the method's `dense` ones.

    `start` holds the dense ones for the first ensemble. With events, a `ranking` takes the
    place of `dense`.
    """

    wide: Wide | None
    dense: Basis
    start: Basis
    ranking: Ranking | None = None


def choose(
    observables: Observables | None,
    method: AbstractMethod,
    scheme: AbstractScheme,
    dynamics: Dynamics,
    measure: Traced,
    args: PyTree,
    t1: Time,
    num_samples: int,
) -> Choice:
    def basis(blocks: list[Block]) -> Basis:
        return Basis(list(map(zero_where_undefined, blocks)), observables is not None)

    if not method.default_budget:
        return Choice(None, basis([]), basis([]))
    if observables is None:
        dense = basis(default_blocks(dynamics, measure, num_samples, method.default_budget))
        if not _is_wide(method, dynamics, measure):
            return Choice(None, dense, dense)
        wide = Wide.for_measure(scheme, dynamics, measure, t1, num_samples)
        return Choice(wide, dense if method.names_targets else basis([]), dense)

    layout, items = dynamics.layout, as_list(observables)
    degrees = [
        i.wide_degree(layout) if isinstance(i, AbstractObservables) else 0 for i in items
    ]
    others = [item for item, degree in zip(items, degrees, strict=True) if not degree]
    dense = basis(make_blocks(others, layout, args) if others else [])
    wide = Wide.for_moments(dynamics, max(degrees), num_samples) if any(degrees) else None
    return Choice(wide, dense, dense)


def with_events(
    choice: Choice,
    method: AbstractMethod,
    dynamics: Dynamics,
    measure: Traced,
    events: Events,
    t1: Time,
    num_samples: int,
) -> Choice:
    """Dense constraints expect a step that is smooth in its noise, and may move paths
    after it. So here they give way to ranks, and so do wide ones where ranks suffice."""
    if not method.default_budget:
        return choice
    named = choice.dense.blocks if choice.dense.named else []
    ranking = Ranking.of(named, dynamics, measure, events.domain, t1)
    if dynamics.layout.size > FEW_COORDINATES:
        wide = choice.wide and replace(choice.wide, pairs=None, again=())
    else:
        wide = Wide.after_ranks(dynamics, measure, num_samples)
    return Choice(wide, Basis([]), choice.start, ranking)


def _is_wide(method: AbstractMethod, dynamics: Dynamics, measure: Traced) -> bool:
    """Dense defaults win in few dimensions, unless a kink lies across one direction of
    several: low moments cannot follow that."""
    dim = dynamics.layout.size
    if dim > FEW_COORDINATES:
        return True
    if measure.structure.smooth or method.names_targets:
        return False
    feeds = feeds_of(measure, dynamics.layout)
    return 0 < len(feeds) < dim and all(feed.structure.degree <= 1 for feed in feeds)
