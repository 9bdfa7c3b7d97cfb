"""Dense constraints: a few observables whose means meet targets in every step.

These are the paper's two methods. Each states its constraints and their targets, and
`projection/` finds the shift of the noise that meets them. In reading order:

- `basis`: the observables as one set of constraints, centred and scaled by the ensemble.
- `combined`: the method that takes the step, and then moves its ends.
- `individual`: the method that shifts the noise, and then takes the step.
- `targets`: the rules for the targets of the combined method, which draw on the next three.
- `cubature`: the mean after the scheme's step, by a random cubature.
- `antithetic`: the same mean from an antithetic step, for many noises.
- `generator`: the mean by Itô's formula.
- `operators`: the differential operators behind the last two.
- `generator_rule`: the default, which takes the generator's targets where that is safe.
- `undefined`: a guard for observables that are not finite everywhere.
"""
