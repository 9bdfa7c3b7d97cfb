"""Formatting of values and their errors, and storage of text in a pytree leaf."""

import decimal
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree, UInt8

UNNAMED = "value"
TOTAL = "± is the total error at 95%: sampling, step size and ensemble size together."
UNBOUNDED = (
    "An error of inf has no known bound. Try more steps or samples, or ask for a tolerance "
    "to learn the reason."
)
# The most entries that are listed, the most digits of a value, and the size of a text leaf.
_MAX_LINES, _MAX_DIGITS, _LEAF_BYTES = 8, 12, 1024
_UPWARDS = decimal.Context(prec=2, rounding=decimal.ROUND_CEILING)


def entries(
    tree: PyTree, leading: int = 0, default: str = UNNAMED
) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each scalar entry of a pytree.

    The first `leading` axes of each leaf are kept whole. A tree that is a single array
    takes the name `default`.
    """
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, leaf = (
            jax.tree_util.keystr(path, simple=True, separator="."),
            np.asarray(leaf),
        )
        for index in np.ndindex(leaf.shape[leading:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            yield (name or default) + suffix, leaf[(slice(None),) * leading + index]


def real_entries(
    tree: PyTree, *others: PyTree, leading: int = 0, default: str = UNNAMED
) -> Iterator[tuple[Any, ...]]:
    """Yield the `entries` of several trees side by side, with complex ones split in two.

    An entry is split into its real and imaginary parts if it is complex in `tree`. A real
    entry of another tree, such as an error, then applies to both parts.
    """
    columns = [entries(other, leading) for other in others]
    for (name, value), *rest in zip(entries(tree, leading, default), *columns, strict=True):
        values = [value, *(other for _, other in rest)]
        if np.iscomplexobj(value):
            yield f"Re {name}", *(np.real(v) for v in values)
            yield f"Im {name}", *(v.imag if np.iscomplexobj(v) else v for v in values)
        else:
            yield name, *values


def with_error(value: Any, error: Any) -> str:
    """Format `value ± error`, with the error rounded up to two digits and the value rounded
    to the same decimal place.
    """
    if np.isnan(error):
        return f"{value:.8g}"
    if not (np.isfinite(value) and 0 < error < np.inf):
        return f"{value:.{2 if error else 8}g} ± {error:.1e}"
    bound = _UPWARDS.create_decimal(repr(float(error)))

    def rounded(part: Any, sign: str = "") -> str:
        exact = decimal.Decimal(float(part))
        place = max(bound.adjusted() - 1, exact.adjusted() + 1 - _MAX_DIGITS)
        return f"{exact.quantize(decimal.Decimal(1).scaleb(place)):{sign}zg}"

    imaginary = rounded(np.imag(value), "+") + "j" if np.iscomplexobj(value) else ""
    return f"{rounded(np.real(value))}{imaginary} ± {float(bound):.1e}"


def value_lines(values: PyTree, errors: PyTree) -> list[str]:
    """Return a line `name = value ± error` for each entry, up to `_MAX_LINES` of them."""
    lines = [
        f"    {name} = {with_error(value, error)}"
        for (name, value), (_, error) in zip(entries(values), entries(errors), strict=True)
    ]
    if len(lines) > _MAX_LINES:
        lines[_MAX_LINES:] = [f"    ... and {len(lines) - _MAX_LINES} more"]
    return lines


class Lines(str):
    """Text that a notebook shows as `print` does."""

    def __repr__(self) -> str:
        return str(self)


def as_leaf(lines: str) -> UInt8[np.ndarray, " bytes"]:
    """Encode text as a byte array of fixed size, truncated or padded with spaces.

    As a static field, the text would give the results of two equations different tree
    structures, which `tree.map` and `cond` refuse.
    """
    return np.frombuffer(lines.encode()[:_LEAF_BYTES].ljust(_LEAF_BYTES), np.uint8)


def from_leaf(leaf: Any) -> Lines:
    """Decode the text of `as_leaf`; for a batch, that of its first member."""
    return Lines(np.asarray(leaf, np.uint8).tobytes()[:_LEAF_BYTES].decode().rstrip())
