"""Control of how the tests compile, and of the programs that they share."""

import collections
import contextlib

import jax

from jpos._base import programs

# On older versions of JAX, this flag shortens compilation without slowing the code.
QUICK_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
)
# JAX does not tell programs apart by how much they were optimized, so the tests do.
_CACHES = {flag: collections.defaultdict(collections.OrderedDict) for flag in (False, True)}


def optimize(flag):
    jax.config.update("jax_disable_most_optimizations", not flag)
    programs._PROGRAMS = _CACHES[flag]


def forget():
    for cache in _CACHES.values():
        cache.clear()


@contextlib.contextmanager
def compilations():
    """Yields a list that receives the name of each program that is compiled."""
    names = []

    def listener(event, duration, fun_name=None, **others):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
