"""The reasons why a run that did not fail may still be wrong, and their remedies."""

import enum
from typing import Any


class Doubt(enum.IntFlag):
    """A failed test of a run's values, as one bit. `reasons` explains each member.

    Result files store these bits, so a member must keep its value.
    """

    diffusion_jumps = 1
    diffusion_misleads = 2
    drift_misleads = 4
    distance_misleads = 8
    wall_without_noise = 16
    jumps_rounded = 32
    variance_damped = 64
    rotation_damped = 128
    rotation_unresolved = 256
    covariance_distorted = 512
    coupling_unresolved = 1024
    steps_rounded = 2048
    support_leaks = 4096
    field_unresolved = 8192


_MISLEADS = (
    "The derivative that JAX gives for `{}` is not that of its values, as after "
    "`stop_gradient` or with a surrogate in `custom_jvp`. {}, so the result is wrong. "
    "Give it its true derivative by the state{}."
)
_REASONS = {
    Doubt.diffusion_jumps: (
        "The `diffusion` of this Stratonovich equation jumps as a function of the state, "
        "or rises too steeply for a step. The drift that this induces is missed, so the "
        "result is wrong. Smooth it over more than a step's noise, as with `tanh`, or "
        "write the equation in Itô form."
    ),
    Doubt.diffusion_misleads: _MISLEADS.format(
        "diffusion", "The Stratonovich drift is made from it", ", or use the Itô form"
    ),
    Doubt.drift_misleads: _MISLEADS.format(
        "drift", "`Implicit` corrects its step with it", ", or leave `scheme` out"
    ),
    Doubt.distance_misleads: _MISLEADS.format(
        "distance", "Crossings between steps are found with it", ""
    ),
    Doubt.wall_without_noise: (
        "A wall of `Reflecting` holds a component that has no noise and is driven by "
        "another, as a position is by its velocity. The wall does not reverse that "
        "velocity, so paths stick to it and do not bounce. Use `Resetting`, and reverse it "
        "in `apply`. If they should stick, as an empty reservoir does, give "
        "that component a tiny `diffusion`."
    ),
    Doubt.support_leaks: (
        "On a face of `support`, the `diffusion` across it does not vanish, or the `drift` "
        "points outwards, so the exact solution leaves that box. Give that component an "
        "infinite bound, or state what happens at the face with `Reflecting` or "
        "`Absorbing`."
    ),
    Doubt.field_unresolved: (
        "`mean_field` changes `drift` too fast for the step. `linear` and `Implicit` do "
        "not cover the field, so the ensemble as a whole moves too slowly. Take steps that "
        "resolve this feedback, or carry the mean and the offset from it as two components."
    ),
    Doubt.jumps_rounded: (
        "The state is too large for its precision to hold the `change` of `jumps`, so "
        "they are lost to rounding: float32 counts only up to 16,777,216. Count from a "
        'nearer origin, or use float64: `jax.config.update("jax_enable_x64", True)`.'
    ),
    Doubt.steps_rounded: (
        "The state is too large for float32 to hold what `drift` and `diffusion` add in a "
        "step, and `measure` depends on what is lost. Measure the state from a nearer "
        'origin, or use float64: `jax.config.update("jax_enable_x64", True)`.'
    ),
    Doubt.variance_damped: (
        "`Implicit` damps the noise of a mode that is too fast for the step, and `measure` "
        "depends on that mode's variance, so the result is wrong. Put its rate into "
        "`linear` and leave `scheme` out, or take steps that resolve it."
    ),
    Doubt.rotation_damped: (
        "`linear` turns too fast for the steps of `Implicit`, which damps that rotation "
        "away. Leave `scheme` out, since the default integrates `linear` exactly, or take "
        "more steps."
    ),
    Doubt.rotation_unresolved: (
        "The matrix in `linear` turns or grows too fast for the step to see what `drift`, "
        "or a Stratonovich correction, does to those modes. Move that term into `linear`, "
        "write the rotation as complex rates, or take steps of under a radian."
    ),
    Doubt.coupling_unresolved: (
        "The rates in `linear` turn by over a radian a step, or decay as fast, and "
        "`measure` changes by over a tenth with shorter steps. That happens if `drift` "
        "couples modes of different frequencies, oscillates in time, or depends on a fast "
        "mode that the start or an update excites. Take more steps, write the equation in "
        "a rotating frame, or put a linear coupling into a matrix in `linear`."
    ),
    Doubt.covariance_distorted: (
        "Modes of `linear` that are too fast for the step share a noise, or a matrix "
        "turns it, and `measure` depends on their covariance, which is wrong here. Take "
        "steps that resolve those modes. Without a grid, a constant `diffusion` is exact "
        "if `linear` is a matrix."
    ),
}


def reasons(doubts: Any) -> str:
    """Return the explanations of a sum of `Doubt` bits, or an empty string for zero."""
    return " ".join(_REASONS[doubt] for doubt in Doubt(int(doubts)))
