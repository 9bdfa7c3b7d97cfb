"""Aliases for the array shapes that every part of the package uses."""

from jaxtyping import Array, Bool, Float, UInt32

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
# The uniform random bits of one trajectory, in words of 32.
Bits = UInt32[Array, " words"]
