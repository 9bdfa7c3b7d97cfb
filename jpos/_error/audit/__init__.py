"""Audits of a finished run, for errors that comparing grids or replicas may not reveal.

There are two kinds. An audit of the *values* raises a `Doubt`, which makes the result
`unreliable`. The plan decides which of these tests apply, and each judges by numbers alone:
the user's functions at a few states, or the rates of `linear`. An audit of the
*derivatives* is traced only when the result is differentiated. It reads the jaxprs of the
user's functions to find their steps, kinks and roots, and refuses a derivative that would
miss a term: at once if the jaxpr settles the matter, and otherwise after evaluating the
function at the same few states.

Shared by both kinds:

- `probes`: the states at which the tests are made.

Audits of the values:

- `doubts`: the possible doubts, with their explanations and remedies.
- `audit`: selects and combines the tests below.
- `slopes`: whether autodiff describes a function that a step differentiates.
- `walls`: a reflecting wall on a component with inertia.
- `feedback`: a mean field that is too fast for the steps of a stiff scheme.
- `rounding`: steps and jumps that are lost to rounding.
- `rotation`, `fast_noise`, `twins`: what the stiff schemes lose of a fast mode's rotation,
  of its noise, and of its coupling through the drift.

Audits of the derivatives:

- `gradients`: selects the tests below, and attaches them to the result.
- `thresholds`: jumps and kinks in the equation.
- `corners`: steps and kinks in the measure.
- `atoms`: paths that lie exactly on a step of the measure.
- `roots`: parameters that make the argument of a root zero.
"""
