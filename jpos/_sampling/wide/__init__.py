"""Wide constraints, which cancel sampling error in many dimensions.

The sampling error of a step is mostly the ensemble's mean of `Z(x) . noise` and of
`H(x) : (noise noise - 1)`, where `Z` and `H` are the gradient and the Hessian of the final
measure's expectation. They are unknown, so each stage of the wide constraints removes these
terms, in closed form, for all `Z` and `H` in a family of its own. The stages act before the
step, and need no targets. In reading order:

- `transform`: the interface of a stage, and `Wide`, which applies several in turn.
- `fit`: the least-squares regression of the noise on features of the state.
- `local`: each noise against the component that it moves.
- `joint`: all noises against all components, or a grid's noises mode by mode.
- `aimed`: the noise that moves an index of the measure against powers of that index.
- `antithetic`: antithetic pairs, for the terms of third order that remain.
- `latent`: the same kind of constraints on the normal numbers behind the start.
"""
