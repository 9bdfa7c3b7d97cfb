"""The noise term `b(t, x) dW` of an equation.

A scheme asks the diffusion for its products with the noise and for its terms of second
order, so that one scheme serves every structure of `b`.

- `base`: `Diffusion`, with formulas that hold for any `b`.
- `kinds`: additive, diagonal, dense and row-scaled diffusions, and their shortcuts.
"""
