"""Names for the arrays that every part uses."""

from jaxtyping import Array, Bool, Float, UInt32

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
# One trajectory's random bits.
Bits = UInt32[Array, " words"]
