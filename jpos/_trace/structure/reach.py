"""Which entries of the state each entry of a function's result can depend on.

Each entry of the state gets a numeric label, and each computed entry gets the highest label
among the entries that it is computed from. A second pass with negated labels finds the
lowest. An operation without a rule here is taken to mix all of its inputs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from jpos._base.state import Layout
from jpos._trace.interpreter import (
    bind,
    constant,
    makers_of,
    propagate,
)
from jpos._trace.primitives import Property, has
from jpos._trace.trace import Traced

# The label of an entry that does not depend on the state.
_NONE = -np.inf


def is_local(diffusion: Traced, layout: Layout, is_matrix: bool) -> bool:
    """Return whether each row of the diffusion depends only on its own component.

    Knowing this makes 32 soft spins with multiplicative noise 3.6 times faster.
    """
    sites = layout.sites()
    parts = zip(sites, layout.is_complex, strict=True)
    flat = np.concatenate(
        [np.tile(part.ravel(), 1 + is_complex) for part, is_complex in parts]
    )
    owners = [part[..., None] if is_matrix else part for part in sites]
    return _depends_on_own(diffusion.closed.jaxpr, flat, owners)


def _depends_on_own(jaxpr: Any, sites: np.ndarray, owners: Sequence[np.ndarray]) -> bool:
    """Return whether each entry of `f(t, x)` depends on `x` only at its own site.

    `sites` gives the site of each entry of `x`, where the real and imaginary parts of a
    component share one. `owners` gives the site of each entry of each output.
    """
    for sign in (1, -1):
        labels = _labels(jaxpr, [np.array(_NONE), sign * sites.astype(np.float32)])
        if any(np.any(a > sign * owner) for a, owner in zip(labels, owners, strict=True)):
            return False
    return True


def _labels(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the labels of a jaxpr's outputs, given those of its `inputs`."""
    constant_of = functools.partial(constant, makers_of(jaxpr))

    def shaped(labels: Sequence[Any], atoms: Sequence[Any]) -> list[np.ndarray]:
        pairs = zip(labels, atoms, strict=True)
        return [np.broadcast_to(np.float32(label), a.aval.shape) for label, a in pairs]

    def rule(eqn: Any, labels: list[Any]) -> Sequence[Any]:
        if not any(np.any(label > _NONE) for label in labels):
            return [_NONE] * len(eqn.outvars)
        return _rule(eqn, shaped(labels, eqn.invars), constant_of)

    return shaped(propagate(jaxpr, inputs, _NONE, rule), jaxpr.outvars)


def _rule(
    eqn: Any, labels: list[np.ndarray], constant_of: Callable[[Any], Any]
) -> Sequence:
    """Return the labels of an equation's outputs, given those of its inputs.

    `constant_of` gives the value of an atom that is made of literals, or else `None`.
    """
    name, params = eqn.primitive.name, eqn.params
    # A choice by a constant mask is how `jnp.diag` fills a matrix.
    if name == "select_n" and (which := constant_of(eqn.invars[0])) is not None:
        return [np.choose(np.asarray(which, int), labels[1:])]
    if has(eqn, Property.elementwise):
        return [functools.reduce(np.maximum, labels)]
    if has(eqn, Property.moves):
        with jax.ensure_compile_time_eval():
            return list(map(np.asarray, bind(eqn, labels)))
    if name in ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"):
        return [labels[0].max(axis=params["axes"], initial=_NONE)]
    if name == "dot_general" and not params["dimension_numbers"][1][0]:
        pairs = zip(labels, params["dimension_numbers"][0], strict=True)
        return [np.maximum.outer(*(a.max(axis=axes, initial=_NONE) for a, axes in pairs))]
    if has(eqn, Property.call):
        return _labels(next(iter(core.jaxprs_in_params(params))), labels)
    if name == "cond" and not np.any(labels[0] > _NONE):
        branches = [_labels(branch, labels[1:]) for branch in core.jaxprs_in_params(params)]
        return [
            functools.reduce(np.maximum, cases) for cases in zip(*branches, strict=True)
        ]
    return [max(label.max(initial=_NONE) for label in labels)] * len(eqn.outvars)
