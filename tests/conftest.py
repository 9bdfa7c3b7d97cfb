import gc
import math
import os

import compiling
import hypothesis
import jax
import pytest

# Workers that share cores lose much of their time to each other's thread pools.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    number = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    own = cores[number :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
    os.sched_setaffinity(0, own or cores)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Most of a test is tracing and compiling, which these and `little_optimization` halve. XLA
# reads its flags once, so the commands that tests start get the usual ones.
jax.config.update("jax_traceback_in_locations_limit", 0)
with pytest.MonkeyPatch.context() as patch:
    patch.setenv("XLA_FLAGS", compiling.QUICK_FLAGS, prepend=" ")
    jax.jit(lambda: 0)()
gc.freeze()
gc.set_threshold(100_000, 50, 100)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=8, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """The command must not fill the user's cache, nor find code in it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="module")
def forget_compiled_code():
    """Each kernel is mapped into memory, and Linux allows a process 65,530 mappings."""
    yield
    compiling.forget()
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Gives a function after which the test takes the routes of an accelerator."""

    def switch():
        compiling.forget()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    yield switch
    compiling.forget()


@pytest.fixture(autouse=True)
def unhurried_first_round(monkeypatch):
    """Whether `estimate` finds a first value after `max_seconds` must not depend on the
    speed of the machine, nor on the optimization that the next fixture switches off."""
    monkeypatch.setattr("jpos._error.search.goal._GRACE_SECONDS", math.inf)


@pytest.fixture(autouse=True)
def little_optimization(request):
    """Code then runs ten times slower, which is too much for a test marked
    `long_running`."""
    compiling.optimize(request.node.get_closest_marker("long_running") is not None)
