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


def means(case, key):
    """Those of one solve with the defaults."""
    with jax.enable_x64(case.float64):
        return _means(case.sde, *_arrays(case), case.measure, None, case.scheme, key[None])[
            0
        ]


def doubted(case, key):
    """If a solve is `unreliable`, the reason and its largest error in units of the
    measure's standard deviation. Otherwise `None`."""
    with jax.enable_x64(case.float64):
        start, args = _arrays(case)
        solution = jpos.solve(
            case.sde,
            jpos.Normal(*start),
            t1=1.0,
            num_steps=NUM_STEPS,
            num_samples=NUM_SAMPLES,
            num_replicas=8,
            args=args,
            measure=case.measure,
            method=jpos.Independent(),
            scheme=case.scheme,
            key=key,
            total_error=False,
            throw=False,
        )
    if solution.result != jpos.RESULTS.unreliable:
        return None
    misses = np.abs(np.asarray(solution.mean[-1]) - case.exact) / np.sqrt(case.variance)
    return solution.settings["reason"], float(np.max(misses))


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


@eqx.filter_jit
def _slopes(sde, point, ways, measure, method, scheme, mode, keys):
    """Those of each measure along each of `ways`."""

    def means(steps, key):
        pairs = zip(steps, point.items(), strict=True)
        p = {
            name: jax.tree.map(lambda x, dx, step=step: x + step * dx, value, ways[name])
            for step, (name, value) in pairs
        }
        return _means(sde, (p["mean"], p["std"]), p, measure, method, scheme, key[None])[0]

    return jax.lax.map(lambda key: mode(means)(jnp.zeros(len(point)), key), keys)


def _directions(case):
    """The parameters, and for each a random direction of its own size."""
    rng = np.random.default_rng(0)
    point = case.args | {"mean": case.start[0], "std": case.start[1]}
    ways = jax.tree.map(
        lambda x: np.sign(rng.normal(size=np.shape(x))) * (np.mean(np.abs(x)) or 0.1), point
    )
    return jax.tree.map(jnp.asarray, (point, ways))


def gradients(case, key):
    """Those of one solve with the defaults."""
    with jax.enable_x64(case.float64):
        problem = case.sde, *_directions(case), case.measure, None, case.scheme, jax.jacfwd
        return _slopes(*problem, key[None])[0]


def slope_ratios(case, key, batches=2, mode=jax.jacfwd):
    """For each measure, the RMS error of its gradient over that of `Independent`'s, and the
    worst such ratio of one parameter.

    A parameter moves in a random direction, by its own size. The mean of the plain
    gradients stands in for the true one. A batch is 8 solves, and 32 plain ones.
    """

    def sampled(method, key, batches):
        with jax.enable_x64(case.float64):
            problem = case.sde, *_directions(case), case.measure, method, case.scheme, mode
            return np.concatenate(
                [_slopes(*problem, keys) for keys in jax.random.split(key, (batches, 8))]
            ).astype(float)

    ours, plain = jax.random.split(key)
    ours, plain = (
        sampled(None, ours, batches),
        sampled(jpos.Independent(), plain, 4 * batches),
    )
    mean, variance = plain.mean(axis=0), plain.var(axis=0, ddof=1)
    # Some plain derivatives have no error but rounding.
    size = np.max(mean**2 + variance, axis=1, keepdims=True)
    variance += np.finfo(float if case.float64 else np.float32).eps * size + 1e-30
    is_finite, errors = np.isfinite(variance), np.mean((ours - mean[None]) ** 2, axis=0)
    errors, variance = np.where(is_finite, errors, 0), np.where(is_finite, variance, 1e-30)
    return np.sqrt(
        [errors.sum(axis=1) / variance.sum(axis=1), np.max(errors / variance, 1)]
    )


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
            t1=case.t1,
            args=args,
            measure=_Entry(case.measure, jnp.eye(len(case.kinds))[entry]),
            scheme=case.scheme,
            tol=tol,
            key=key,
            max_seconds=max_seconds,
            throw=False,
        )
