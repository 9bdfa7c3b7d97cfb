"""What is measured on one problem."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jpos

NUM_STEPS, NUM_SAMPLES = 50, 1024


def _arrays(case):
    return jax.tree.map(jnp.asarray, (case.start, case.args))


@eqx.filter_jit
def _means(sde, start, args, measure, method, scheme, keys):
    def mean(key):
        return jpos.solve(
            sde,
            jpos.Normal(*start),
            t1=1.0,
            num_steps=NUM_STEPS,
            num_samples=NUM_SAMPLES,
            args=args,
            measure=measure,
            method=method,
            scheme=scheme,
            key=key,
            throw=False,
        ).mean[-1]

    return jax.lax.map(mean, keys)


def error_ratios(case, method, scheme, key, batches=2):
    """For each measure, the RMS error of `method` over that of `Independent`.

    A batch is 16 solves, and eight times as many plain ones.
    """

    def error(method, key, batches):
        with jax.enable_x64(case.float64):
            problem = (
                case.sde,
                *_arrays(case),
                case.measure,
                method,
                case.scheme or scheme,
            )
            means = [
                _means(*problem, keys) for keys in jax.random.split(key, (batches, 16))
            ]
        return np.sqrt(np.mean((np.concatenate(means) - case.exact) ** 2, axis=0))

    ours, plain = jax.random.split(key)
    return error(method, ours, batches) / error(jpos.Independent(), plain, 8 * batches)


class _Entry(eqx.Module):
    """One of a family's measures, chosen by a value, so that all share compiled code."""

    measure: object
    weights: jax.Array

    def __call__(self, t, x, args):
        return jnp.sum(self.weights * self.measure(t, x, args))


def estimate(case, entry, tol, key, max_seconds):
    with jax.enable_x64(case.float64):
        start, args = _arrays(case)
        return jpos.estimate(
            case.sde,
            jpos.Normal(*start),
            t1=1.0,
            args=args,
            measure=_Entry(case.measure, jnp.eye(len(case.kinds))[entry]),
            scheme=case.scheme,
            tol=tol,
            key=key,
            max_seconds=max_seconds,
        )
