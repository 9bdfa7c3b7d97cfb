"""What the jaxpr of a function proves about its mathematical structure.

The plan uses these facts to choose cheaper steps and better constraints. Each analysis is
conservative: it assumes the worst of an operation that it does not know.

- `degrees`: smoothness, and the degree as a polynomial in the state.
- `reach`: whether each row of the diffusion depends only on its own component.
- `mixing`: whether the diffusion is a constant matrix with scaled rows.
- `indexes`: the few scalars through which a measure depends on the state.
"""
