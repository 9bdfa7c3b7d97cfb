"""Reading and rewriting the jaxprs of the user's functions.

A jaxpr is the list of primitive operations that JAX records when it traces a function. From
jaxprs, jpos learns the structure of an equation, finds its discontinuities, and decides
whether a compiled program can be reused. In reading order:

- `interpreter`: the evaluator and the dependency queries that the other files build on.
- `primitives`: the table of what may be assumed of each JAX primitive.
- `autodiff`: custom rules that add, drop, check or refuse derivatives.
- `trace`: a function of `(t, x)` traced once, with its powers and roots rewritten.
- `waves`: the fast sines and cosines of that function.
- `fingerprints`: hashable descriptions of jaxpr equations and of arrays.
- `form`: a jaxpr split into its operations and its numbers.
- `snapshot`: a function frozen as a pytree of those numbers.
- `batching`: alternatives to `vmap` that avoid transposes.
- `rounding`: a bound on the rounding error of a function.
- `structure`: polynomial degree, smoothness, locality and factorisations.
- `switches`: the steps and kinks of a function, which autodiff does not see.
"""
