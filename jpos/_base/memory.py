"""Checks that refuse sizes that cannot fit, before anything is compiled or allocated."""

import math

import jax
import psutil

_UNITS = ("MB", "GB", "TB", "PB", "EB")


def require(
    num_bytes: float, what: str, remedy: str, capacity: float | None = None
) -> None:
    """Raise an error if `num_bytes` exceeds `capacity`, by default the host's memory.

    The message begins with `what` needs the memory, and ends with the `remedy`.
    """
    capacity = host_capacity() if capacity is None else capacity
    if num_bytes > capacity:
        raise ValueError(
            f"{what} needs at least {_as_text(num_bytes)} of memory, but the limit here is "
            f"{_as_text(capacity)}. {remedy}"
        )


def device_capacity() -> float:
    """Return the bytes that the first device can hold, or else those of the host."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_capacity()


def host_capacity() -> float:
    return psutil.virtual_memory().total


def _as_text(num_bytes: float) -> str:
    power = min(max(int(math.log10(num_bytes) // 3) - 2, 0), len(_UNITS) - 1)
    return f"{num_bytes / 1e6 / 1e3**power:,.1f} {_UNITS[power]}"
