"""The splitter of a problem whose method is `Splitting`."""

import jax

from jpos._base import checks
from jpos._base.ensemble import Ensemble
from jpos._base.state import State, Time
from jpos._base.types import Scalar
from jpos._sampling.methods import Splitting
from jpos._sampling.splitting.splitter import Splitter
from jpos._step.events.events import Events
from jpos._trace.trace import trace

from .facts import Facts


def splitter_for(facts: Facts, events: Events | None) -> Splitter | None:
    """Return the splitter, or `None` for another method. Refuse one without any score."""
    problem, layout = facts.problem, facts.layout
    if not isinstance(method := problem.method, Splitting):
        return None
    assert events is not None
    if (given := method.score) is not None:

        def score(t: Time, x: State) -> Scalar:
            return checks.real_output("score", given(t, x), max_ndim=0).astype(layout.dtype)

        traced = trace(score, *layout.example())
        return Splitter(traced.function, facts.measure.function, problem.t1, events)
    splitter = Splitter(None, facts.measure.function, problem.t1, events)
    goals = jax.eval_shape(
        lambda t, x: splitter.goals(t, x[:, None], Ensemble(1)), *layout.example()
    )
    if not goals.gaps.size:
        raise ValueError(
            "`Splitting()` takes its score from an absorbing wall, or from a threshold in "
            "`measure` such as `x > 4`, and there is neither. Give it a `score` that is "
            "high where paths are rare, as in `Splitting(lambda t, x, args: x)`."
        )
    return splitter
