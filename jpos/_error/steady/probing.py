"""The equation at given states, for the tests of mixing and the fit of the controls."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jpos._base.ensemble import add, each
from jpos._base.programs import program
from jpos._base.state import State, States
from jpos._error.runs import entries_of
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem

from .controls import Controls

HostStates = Float[Any, "dim samples"]

# A path is moved by up to two to this power times its distance from another path.
_MOST_DOUBLINGS = 5
# The number of bisections that find the edge of the region where a path may be put.
_NUM_BISECTIONS = 14


class Probed(NamedTuple):
    """The equation and the measure at some states, each with the paths on its last axis.

    Attributes:
        states: The states, retracted onto the manifold if there is one.
        drift: The whole drift.
        noise: What a fixed noise adds in unit time.
        jumps: The sum over the kinds of jump of the rate times the size of the change.
        is_allowed: Whether a state is inside all walls and any support, with finite
            coefficients and no negative rate.
        entries: The entries of the measure.
        terms: The terms of the controls, if there are any.
    """

    states: Any
    drift: Any
    noise: Any
    jumps: Any
    is_allowed: Bool[Any, " samples"]
    entries: Inexact[Any, "entries samples"]
    terms: Any


class Prober(NamedTuple):
    """Evaluates a `problem` and its `controls` at states on the host."""

    problem: Problem
    controls: Controls | None

    def __call__(self, states: HostStates) -> Probed:
        states = np.array(states, self.problem.layout.dtype)
        return jax.device_get(
            _probed(self.problem.without_sampling(), self.controls, states)
        )

    def is_periodic(self, here: Probed, component: int) -> bool:
        """Return whether all functions repeat when one component changes by `2 pi`.

        Such a component is an angle, whose turns need not have a steady state.
        """
        tolerance, states = 3 * np.finfo(here.states.dtype).eps ** 0.5, here.states.copy()
        states[component] = np.linspace(0, 2 * np.pi, states.shape[1])
        first = self(states)
        states[component] += 2 * np.pi * np.resize([1, -1, 317, -317], states.shape[1])
        later = self(states)
        is_open = np.all((first.is_allowed & later.is_allowed) | ~here.is_allowed)
        return bool(is_open) and all(
            np.all(np.abs(new - old) <= tolerance * np.abs(old).max(axis=1, keepdims=True))
            for old, new in zip(_functions(first), _functions(later), strict=True)
        )

    def dispersed(self, here: Probed, moving: np.ndarray, dt: float) -> HostStates:
        """Return the states moved far apart, to find wells that no path has reached.

        Each `moving` path goes by a multiple of its distance from another path, which keeps
        linear invariants and whole numbers. It stops short of where it could not have got
        by itself, as beyond a point at which its noise vanishes, and of where a step of
        length `dt` would be unstable.
        """
        states, count = here.states, here.states.shape[1]
        ways = (states - np.roll(states, 1, axis=1)) * (moving & np.roll(moving, 1))
        centre, has_jumps = np.median(states, axis=1, keepdims=True), here.jumps.any()

        def is_fit(factors: np.ndarray) -> np.ndarray:
            there = self(states + factors * ways)
            offsets = np.abs(there.states - centre) + states.std(axis=1, keepdims=True)
            overshoots = -dt * there.drift * np.sign(there.states - centre) > offsets
            crosses = (here.noise != 0) & (np.sign(there.noise) != np.sign(here.noise))
            is_stiff = overshoots & (self.problem.sde.linear is None)
            return there.is_allowed & ~(is_stiff | crosses).any(axis=0)

        whole = np.floor if has_jumps else np.asarray
        high = whole(2 ** np.linspace(0, _MOST_DOUBLINGS, count))
        low = np.where(is_fit(high), high, 0)
        for _ in range(_NUM_BISECTIONS):
            middle = whole((low + high) / 2)
            fits = is_fit(middle)
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return np.where(low > 0, self(states + low * ways).states, states)


def _functions(probed: Probed) -> list[np.ndarray]:
    return [probed.drift, probed.noise, probed.jumps, probed.entries]


@program
def _probed(problem: Problem, controls: Controls | None, states: States) -> Probed:
    plan = Plan.of(problem)
    dynamics, events, t = plan.equation.dynamics, plan.events, jnp.zeros((), states.dtype)

    def at(x: State) -> tuple[Array, ...]:
        drift, jumps = dynamics.whole_drift(t, x), jnp.zeros_like(x)
        by_noise = dynamics.diffusion.probed(t, x)
        is_allowed = jnp.all(jnp.isfinite(drift + by_noise))
        if events.jumps is not None:
            channels = events.jumps.channels
            rates = channels.rates(t, x)
            pairs = zip(rates, channels.changes(t, x, channels.typical_words), strict=True)
            jumps = add(rate * jnp.abs(change) for rate, change in pairs)
            is_allowed &= jnp.all(rates >= 0)
        if events.domain is not None:
            is_allowed &= ~events.domain.excludes(t, x, False) & ~events.domain.holds(t, x)
        if events.support is not None:
            is_allowed &= ~events.support.excludes(x)
        return drift, by_noise, jumps, is_allowed

    states = each(functools.partial(dynamics.retracted, t))(states)
    terms = controls and controls.terms(dynamics, t, states)
    drift, by_noise, jumps, is_allowed = each(at)(states)
    entries = entries_of(plan, t, states)
    return Probed(states, drift, by_noise, jumps, is_allowed, entries, terms)
