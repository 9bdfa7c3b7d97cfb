"""For each heuristic, the patches that switch it off and the workloads to try that on.

A patch maps the present value of a name in `jpos` to its replacement. A workload whose name
begins with `d ` is a derivative, and one with `estimate ` is the time to a tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from jpos._base.ensemble import each
from jpos._sampling import gates
from jpos._sampling.dense.targets import by_cubature
from jpos._sampling.sources.points import cosines
from jpos._sampling.start import Start
from jpos._sampling.wide import aimed
from jpos._sampling.wide.joint import Joint

Patch = Callable[[Any], Any]


class Mechanism(NamedTuple):
    patches: dict[str, Patch]
    workloads: tuple[str, ...]


def to(value: Any) -> Patch:
    return lambda _: value


def returning(value: Any) -> Patch:
    return to(lambda *args, **keywords: value)


def then(change: Callable[[Any], Any]) -> Patch:
    """Apply `change` to the result of a function."""
    return lambda usual: lambda *args, **keywords: change(usual(*args, **keywords))


def _unreflected(draw: Any) -> Any:
    return lambda source, step, slopes: draw(source, step, 0 * slopes)


def off(name: str, patch: Patch, *workloads: str) -> Mechanism:
    return Mechanism({name: patch}, workloads)


def _without_joint(stages: Any) -> Any:
    return [[s for s in part if not isinstance(s, Joint)] for part in stages]


def _only_moments(usual: Any) -> Any:
    return lambda facts, budget: [
        replace(usual(facts, budget)[0], degree=6 - facts.layout.size)
    ]


def _with_noise(usual: Any) -> Any:
    return lambda facts, plan: replace(usual(facts, plan), dynamics=plan.dynamics)


def _not_ahead(index: Any, *others: Any) -> Any:
    return aimed.at_present(index, True, others[-1])


CONSTRAINTS, STAGES = "_run.plan.constraints.", "_run.plan.stages."
TARGETS, EQUATION = "_run.plan.targets.", "_run.plan.equation."
DERIVATIVES, SAFEGUARDS = "_run.plan.derivatives.", "_sampling.safeguards."
SCREENING, WIDE = "_sampling.projection.screening.", "_sampling.wide."
SAMPLER, NEWTON = "_error.search.sampler.", "_sampling.projection.newton."
TRUE = jnp.array(True)

MECHANISMS = {
    # Which constraints the defaults take.
    "antithetic pairs": off(CONSTRAINTS + "antithetic_for", returning(None), "M3", "M2"),
    "test for pairs": off(
        SAFEGUARDS + "favours_pairs", returning(TRUE), "10 symmetric wells"
    ),
    "local stage": off(STAGES + "_local_stage", returning([]), "M4"),
    "joint stage": off(STAGES + "_general_stages", then(_without_joint), "M2"),
    "aimed stage": off(STAGES + "aimed_stages", returning([]), "M6"),
    "repeated stage": off(
        CONSTRAINTS + "stages_for_measure",
        then(lambda both: (both[0], [])),
        "square beside a kink",
    ),
    "stage by mode": off(STAGES + "_has_noise_by_mode", returning(False), "field"),
    "looking ahead by matrices": off(WIDE + "aimed.by_matrices", to(_not_ahead), "M8"),
    "looking ahead by steps": off(WIDE + "aimed.by_steps", to(_not_ahead), "chain of 200"),
    "stages in float32": off(CONSTRAINTS + "_MAX_FULL_PRECISION", to(math.inf), "M4", "M9"),
    "wide for a kink": off(
        CONSTRAINTS + "_is_wide", to(lambda facts: facts.layout.size > 4), "M8"
    ),
    "Sobol points for a kink": off(
        CONSTRAINTS + "takes_sobol_points", returning(False), "M8", "W3"
    ),
    "bounded basis": off(CONSTRAINTS + "default_blocks", _only_moments, "W1", "W2"),
    "dense start": off(CONSTRAINTS + "dense_start", returning(Start()), "W1, short"),
    "wide start": off(CONSTRAINTS + "wide_start", returning(Start()), "M3"),
    "ranks": off(CONSTRAINTS + "ranking_for", returning(None), "barrier"),
    "aimed stage beside ranks": off(
        CONSTRAINTS + "aimed_stages", returning([]), "barrier", "merton"
    ),
    # Targets.
    "generator targets": off(TARGETS + "_repays_generator", returning(False), "W1"),
    "test of harm": off(SCREENING + "is_harmless", returning(TRUE), "transport"),
    "test for kinks": off(
        "_sampling.dense.generator_rule.is_smooth_step", returning(TRUE), "clipped drift"
    ),
    "antithetic targets": off(
        TARGETS + "by_antithetic_step", to(by_cubature), "named, 50 noises"
    ),
    # Safeguards.
    "tails": off(SAFEGUARDS + "fragile", returning(None), "geometric", "heavy tails"),
    "fast constraints": off(SCREENING + "is_slow", returning(TRUE), "wells", "geometric"),
    "distant targets": off(
        SCREENING + "is_near", returning(TRUE), "named, nearly noiseless"
    ),
    "largest shift": off(
        "_sampling.projection.shift.MAX_SINGLE_SHIFT", to(math.inf), "d logarithm"
    ),
    "few constraints": off(SAFEGUARDS + "affordable", returning(10**6), "W1, 4 paths"),
    "known means": off(
        "_sampling.start.is_known",
        to(lambda miss, *_: miss == miss),
        "named, rippled start",
    ),
    "fewer after a failure": off(
        NEWTON + "after_failure", to(jnp.zeros_like), "W1, 32 paths", "wells"
    ),
    "clipped fits": off(SAFEGUARDS + "limited", to(lambda change: change), "M6", "W3"),
    "joint modes": off(SAFEGUARDS + "joint_modes", returning(1), "field, one point"),
    "leverage": off(
        SAFEGUARDS + "trust",
        to(lambda leverage, typical=0: jnp.ones_like(leverage)),
        "1,000 lognormals",
    ),
    # Speed.
    "batching in place": off("_run.plan.scheme.each_in_place", to(each), "M4, plain", "M9"),
    "batching by rows": off("_run.plan.scheme.each_in_rows", to(each), "field"),
    "fast sines": off(
        "_trace.trace.wave",
        to(lambda x, quarters: jnp.cos(x) if quarters else jnp.sin(x)),
        "M5, plain",
    ),
    "scaled rows": off(EQUATION + "factor_diffusion", returning(None), "M6"),
    "local diffusion": off(EQUATION + "is_local", returning(False), "M7"),
    # Paths that interact.
    "noise along the score": off("_run.plan.plan.AlongScore.draw", _unreflected, "R4"),
    "forecasts": off(
        "_run.plan.splitting._forecast", returning(None), "split, with inertia"
    ),
    "joint events": off("_sampling.splitting.goals.MAX_PARTS", to(0), "split, jointly"),
    "splitting the start": off(
        "_sampling.splitting.start._NUM_STEPS", to(0), "split, from a random start"
    ),
    "functions of the field": off(
        "_run.plan.observables.field_blocks", returning([]), "K1, long"
    ),
    "products of the field": off("_run.plan.observables._FIELD_POWERS", to(1), "K1, long"),
    # The search of `estimate`.
    "rotated noise": off(
        "_error.search.points.rotated", to(lambda blocks, _: blocks), "estimate M6"
    ),
    "opposite bridges": off(
        SAMPLER + "Sampler.runs_of", then(lambda runs: runs[:2]), "estimate M3"
    ),
    # Derivatives.
    "second run": off(DERIVATIVES + "takes_sobol_points", returning(False), "d G1", "d G2"),
    "derivative of constraints": off(
        DERIVATIVES + "_constraints_pay", returning(False), "d G4", "d W1"
    ),
    "test of conditioning": off(
        DERIVATIVES + "_gate", returning(gates.opened), "d dependent 8"
    ),
    "powers held": off(
        WIDE + "transform.Wide.with_powers_held",
        to(lambda wide: wide),
        "d polynomial ring of 8",
    ),
    "Haar basis": off(DERIVATIVES + "haar", to(cosines), "d G3"),
    "no noise for a linear mean": off(DERIVATIVES + "_second_run", _with_noise, "d mean"),
    "pooled scores": off(
        "_step.events.stopping.pooled",
        to(lambda history, new, *others: history.score + new),
        "d a down-and-out call's delta",
    ),
    "steering at walls": off(
        "_step.events.steering._shares_by_walls",
        to(lambda num_left, apart: 0 * jnp.clip(apart, 0, 1)),
        "d a down-and-out call's delta",
    ),
}
