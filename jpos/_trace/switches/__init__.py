"""Finding the steps and kinks of a function, which autodiff does not see.

A *switch* is one entry of a comparison, a `maximum` or the like. It chooses between two
smooth branches, and flips where its *gap* passes through zero. In reading order:

- `branches`: the gap and the two branches of each primitive with a step or a kink.
- `flattening`: a jaxpr rewritten so that its switches lie at the top level.
- `switches`: all switches of a function, which can be evaluated, held or displaced.
- `crossing`: the jump in a function's value and slope where one switch flips.
- `signatures`: where switches flip along a line, found by bisection.
"""
