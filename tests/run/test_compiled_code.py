"""Ever new equations must not use up the memory mappings of a process."""

import gc
import mmap
import sys

import jax
import pytest
from helpers import START, assert_close, solve

import jpos
from jpos._problem import arguments, compiled_code

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's.")


def mappings():
    gc.collect()
    with open("/proc/self/maps") as lines:
        return sum(1 for _ in lines)


def drifted(speed):
    sde = jpos.SDE(lambda t, x, args: speed, lambda t, x, args: 0.0)
    plain = {"method": jpos.Independent(), "scheme": jpos.Euler()}
    return solve(sde, jpos.Point(0.0), **plain).mean[-1]


def watch(monkeypatch, limit, fixed=0):
    watcher = compiled_code.CompiledCode(interval=0, fixed=fixed)
    monkeypatch.setattr(arguments, "COMPILED_CODE", watcher)
    monkeypatch.setattr(compiled_code, "_limit", lambda: limit)


@pytest.mark.parametrize("under_jit", [False, True])
def test_new_equations_stay_within_the_limit(monkeypatch, under_jit):
    run = jax.jit(drifted, static_argnums=0) if under_jit else drifted
    jax.clear_caches()
    fixed = mappings()
    run(1.0)
    first = mappings()
    run(2.0)
    each = mappings() - first
    limit = first + 5 * each
    watch(monkeypatch, limit, fixed)
    for speed in range(3, 10):
        assert_close(run(float(speed)), speed, rtol=1e-12)
        assert mappings() <= limit


def test_mappings_of_other_kinds_do_not_make_every_call_compile(monkeypatch):
    traces = []

    def drift(t, x, args):
        traces.append(t)
        return -x

    sde = jpos.SDE(drift, lambda t, x, args: 1.0)
    held = [mmap.mmap(-1, 1) for _ in range(8000)]
    watch(monkeypatch, mappings() + len(held) // 4)
    solve(sde, START, method=jpos.Independent())
    count = len(traces)
    solve(sde, START, method=jpos.Independent())
    assert len(traces) == count
