"""Steady states, which `estimate` finds for `t1=inf`.

A run lasts for two *burn-in* times `B`, and the measure is averaged from `B` to `2 B`. The
multilevel search then treats that average as it does any other mean. What is left of the
transient is bounded by comparing with the average from `B / 2` to `B`.

- `windows`: the save times of a run, and the averages over them.
- `controls`: control variates from the generator, which have a mean of zero when steady.
- `probing`: evaluates the equation at states on the host, and moves states apart.
- `mixing`: finds how long the equation takes to forget its start, or that it does not.
- `fitting`: fits the controls to an ensemble that has mixed.
- `driver`: chooses the burn-in, and lengthens it while the transient stands out.
"""
