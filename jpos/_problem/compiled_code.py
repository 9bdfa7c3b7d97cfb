"""Keeping a long-lived process clear of Linux's limit on memory mappings.

XLA maps each kernel that it compiles for a CPU, and JAX keeps them all. A new equation
takes hundreds or thousands of the 65,530 mappings that a process has by default, and the
compiler crashes when none are left.
"""

import gc
import math
import time
from dataclasses import dataclass
from pathlib import Path

import jax

# The rest must hold what one call compiles.
_USABLE_SHARE = 0.75


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


@dataclass
class CompiledCode:
    """Watches the mappings, and drops the code before they run out."""

    interval: float = 1.0  # Seconds between counts, which cost more than a small solve.
    counted_at: float = -math.inf
    fixed: int = 0  # Mappings that outlived the last clearing, so another would not help.

    def make_room(self) -> None:
        if time.monotonic() - self.counted_at < self.interval:
            return
        self.counted_at = time.monotonic()
        try:
            used, limit = _mappings(), _limit()
        except OSError:  # Other systems have no such limit.
            return
        if used - self.fixed > _USABLE_SHARE * (limit - self.fixed):
            jax.clear_caches()
            gc.collect()
            self.fixed = _mappings()


COMPILED_CODE = CompiledCode()
