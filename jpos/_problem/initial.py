"""Distributions of the initial state, which also serve for the marks of jumps."""

import abc
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt32

from jpos._base import checks
from jpos._base.host import constant, namespace
from jpos._base.state import Layout, as_arrays, real_dtype

# A map from standard normal numbers to the real coordinates of a state.
Transform = Callable[[Float[Array, " latent"]], Float[Array, " dim"]]
# The `stacklevel` of a constructor's caller, past the frames of Equinox's metaclass.
_OUTSIDE_OF_EQUINOX = 4


class AbstractDistribution(eqx.Module):
    """The distribution of the initial state. Subclass it and define `sample`.

    The exact means of such a distribution are unknown, so its ensemble starts as a
    plain random sample; every later step is still optimized.
    """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> PyTree[Array]:
        """Draw the initial state of one trajectory."""


class Point(AbstractDistribution):
    """Every trajectory starts at `x0`."""

    x0: PyTree[Array]

    def __init__(self, x0: Any):
        self.x0 = parameter("x0", x0)

    def sample(self, key: PRNGKeyArray) -> PyTree[Array]:
        return self.x0


class Samples(AbstractDistribution):
    """Trajectory `n` of every replica starts at `array[n]`, unchanged.

    `stderr` therefore leaves out any sampling error in `array` itself. To continue a run,
    pass its `Solution` to `solve` instead.

    In case `array` came from a run with the same key, the noise differs from that of other
    starts, and depends on `t0`. Two runs from `Samples` with one key and one `t0` share
    their noise.
    """

    array: PyTree[Array]

    def __init__(self, array: Any):
        self.array = parameter("array", array)
        leading_axis("array", self.array)

    def sample(self, key: PRNGKeyArray) -> PyTree[Array]:
        row = jax.random.randint(key, (), 0, leading_axis("array", self.array))
        return jax.tree.map(lambda leaf: leaf[row], self.array)


class ContinuedEnsembles(AbstractDistribution):
    """The final ensembles of an earlier run, as the start of its continuation.

    Attributes:
        array: The states. Trajectory `n` of replica `r` starts at `array[r, n]`.
        branch: The branch of the key that supplies the noise.
        stops: The `checksums` of the paths that have stopped, and zero for the others.
            `None` means that no path has stopped, unless `knows_stops` is false.
        knows_stops: Whether the earlier run recorded which paths had stopped.
        last_update: The time up to which the updates have already been made.
        weights: The weights of the paths, with a mean of one, if they are not equal.
    """

    array: PyTree[Array]
    branch: UInt32[Array, ""]
    stops: UInt32[Array, "replicas samples"] | None
    knows_stops: bool = eqx.field(static=True)
    last_update: Float[Array, ""] | None = None
    weights: Float[Array, "replicas samples"] | None = None

    def stopped(self, index: Any) -> Bool[Array, " samples"]:
        """Return which paths of replica `index` have stopped and are still unchanged.

        A user who has changed the state of a stopped path wants it to move again, so the
        checksum of the state must match the recorded one.
        """
        current = checksums(jax.tree.map(lambda leaf: leaf[index][None], self.array))[0]
        return (
            jnp.zeros(current.shape, bool)
            if self.stops is None
            else self.stops[index] == current
        )

    def replica(self, index: Any) -> Samples:
        return Samples(jax.tree.map(lambda leaf: leaf[index], self.array))

    def sample(self, key: PRNGKeyArray) -> PyTree[Array]:
        return self.replica(0).sample(key)


class AbstractTransformed(AbstractDistribution):
    """A distribution that transforms one standard normal number per real coordinate.

    The static step moves these latent numbers, not the states, so the states never leave
    the support. A subclass defines the layout of the state, the transform, and a quadrature
    rule from which exact means are computed. It sets `_is_affine` if the transform is
    affine.
    """

    _is_affine: ClassVar[bool] = False

    @abc.abstractmethod
    def _layout(self) -> Layout:
        """Return the layout of the states."""

    @abc.abstractmethod
    def _transform(self) -> Transform:
        """Return the map from the latent normal numbers to the real coordinates."""

    @abc.abstractmethod
    def _rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `size` quadrature nodes and relative weights for one latent number."""

    def _unmixed(self) -> "AbstractTransformed":
        """Return a distribution of independent coordinates that maps affinely to this."""
        return self

    def sample(self, key: PRNGKeyArray) -> PyTree[Array]:
        layout = self._layout()
        latent = jax.random.normal(key, (layout.size,), layout.dtype)
        return layout.unflatten(self._transform()(latent))


class Normal(AbstractTransformed):
    """Independent normal components; `MultivariateNormal` has correlated ones.

    If `mean` is complex, the real and the imaginary part each have the standard deviation
    `std`. If `std` is complex, its real and imaginary parts are the standard deviations of
    the two parts.
    """

    mean: PyTree[Array]
    std: PyTree[Array]
    _is_affine: ClassVar[bool] = True

    def __init__(self, mean: Any, std: Any):
        self.mean, self.std = _broadcast(mean=mean, std=std)
        is_square = _is_square_beside(as_arrays(std), as_arrays(mean))
        advice = " For a covariance matrix, use `MultivariateNormal`." if is_square else ""
        if _is_negative(std):
            raise ValueError(f"`std` must not be negative, but is {std!r}.{advice}")
        if is_square:
            warnings.warn(
                f"`std` is a matrix and `mean` a vector, so the state is a matrix.{advice} "
                "If a matrix is what you want, give `mean` that shape too.",
                stacklevel=_OUTSIDE_OF_EQUINOX,
            )

    def _layout(self) -> Layout:
        return _common_layout(self.mean, self.std)

    def _transform(self) -> Transform:
        layout = self._layout()
        std = [
            leaf * (1 + 1j) if is_complex and not jnp.iscomplexobj(leaf) else leaf
            for leaf, is_complex in zip(
                jax.tree.leaves(self.std), layout.is_complex, strict=True
            )
        ]
        return lambda latent: layout.flatten(self.mean) + layout.flatten(std) * latent

    def _rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return normal_rule(size)


class Uniform(AbstractTransformed):
    """Independent uniform components. Complex bounds are the corners of a rectangle."""

    low: PyTree[Array]
    high: PyTree[Array]

    def __init__(self, low: Any, high: Any):
        self.low, self.high = _broadcast(low=low, high=high)
        if _is_negative(jax.tree.map(jnp.subtract, self.high, self.low)):
            raise ValueError(f"`high` = {high!r} must not be below `low` = {low!r}.")

    def _layout(self) -> Layout:
        return _common_layout(self.low, self.high)

    def _transform(self) -> Transform:
        low, high = map(self._layout().flatten, (self.low, self.high))
        return lambda latent: low + (high - low) * jax.lax.erfc(-latent * 0.5**0.5) / 2

    def _rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = scipy.special.roots_legendre(size)
        return scipy.special.ndtri((nodes + 1) / 2), weights


def checksums(samples: PyTree[Array]) -> UInt32[Array, "replicas samples"]:
    """Return a checksum of each path's state, the same in float32 as in float64.

    A checksum is odd, so that zero is free to mean that a path has not stopped.
    """
    parts = [
        constant(part).astype(np.float32).reshape(*leaf.shape[:2], -1)
        for leaf in jax.tree.leaves(samples)
        for part in (leaf.real, leaf.imag)
    ]
    bits = namespace(parts[0]).concatenate(parts, axis=2).view(np.uint32)
    return 2 * (bits ^ (bits >> 16)).sum(axis=2, dtype=np.uint32) + 1


def resampled(
    initial: AbstractDistribution, words: Callable[[], Array], interact: bool
) -> Any:
    """Resample `Samples` or `ContinuedEnsembles` with replacement, for an ensemble of
    another size.

    `words()` gives 32 random bits for each new trajectory. Any other distribution already
    serves an ensemble of any size, and is returned unchanged. If the paths of an ensemble
    `interact`, they are drawn from one replica, since two may have chosen different phases.
    """
    if isinstance(initial, Samples):
        rows = words() % np.uint32(leading_axis("initial", initial.array))
        return Samples(jax.tree.map(lambda leaf: leaf[rows], initial.array))
    if not isinstance(initial, ContinuedEnsembles):
        return initial
    num_replicas, num_samples = jax.tree.leaves(initial.array)[0].shape[:2]
    replicas, rows = jnp.divmod(
        words() % np.uint32(num_replicas * num_samples), num_samples
    )
    places = replicas[0] if interact else replicas, rows
    by_path = {name: getattr(initial, name) for name in ("array", "stops", "weights")}
    drawn = jax.tree.map(lambda a: a[places][None], by_path)
    drawn["weights"] = jax.tree.map(lambda a: a / a.mean(), drawn["weights"])
    return dataclasses.replace(initial, **drawn)


def normal_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `size` quadrature nodes and relative weights for the standard normal law."""
    # Gauss-Hermite nodes spread too far to resolve a kink when there are many.
    if size < 48:
        return scipy.special.roots_hermitenorm(size)
    nodes = np.linspace(-10, 10, size)
    return nodes, np.exp(-(nodes**2) / 2)


def layout_of(initial: AbstractDistribution) -> Layout:
    """Return the layout of the states that `initial` draws."""
    if isinstance(initial, AbstractTransformed):
        return initial._layout()
    state = jax.eval_shape(lambda: as_arrays(initial.sample(jax.random.key(0))))
    return Layout.of(state, real_dtype(state))


def leading_axis(name: str, tree: PyTree[Array]) -> int:
    """Return the number of trajectories in a pytree that has them on its leading axis."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"`{name}` needs one leading axis of trajectories, but has the shapes {shapes}."
        )
    return lengths.pop()


def parameter(name: str, value: Any) -> PyTree[Array]:
    """Check a distribution's parameter, and return it as real or complex arrays."""
    try:
        tree = as_arrays(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a number, an array or a pytree of these, not {value!r}."
        ) from error
    if not sum(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`{name}` must hold at least one number, but is {value!r}.")
    # Integers become weakly typed floats, so `1` and `1.0` share compiled code.
    return jax.tree.map(lambda x: x if x.dtype.kind in "fc" else x * 1.0, tree)


def _broadcast(**pair: Any) -> tuple[PyTree[Array], PyTree[Array]]:
    """Check two named parameters, and broadcast them to one structure and one shape."""
    first, second = (parameter(name, value) for name, value in pair.items())
    try:
        if isinstance(second, jax.Array):
            second = jax.tree.broadcast(second, first)
        elif isinstance(first, jax.Array):
            first = jax.tree.broadcast(first, second)
        return (
            jax.tree.map(lambda a, b: jnp.broadcast_arrays(a, b)[0], first, second),
            jax.tree.map(lambda a, b: jnp.broadcast_arrays(a, b)[1], first, second),
        )
    except (TypeError, ValueError) as error:
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (first, second)]
        raise ValueError(
            "`{}` and `{}` must have the same shape, or one must be a scalar, but their "
            "shapes are {} and {}.".format(*pair, *shapes)
        ) from error


def _common_layout(first: PyTree[Array], second: PyTree[Array]) -> Layout:
    """Return the layout of two parameters, with a leaf complex if it is in either."""
    layout = Layout.of(first, real_dtype((first, second)))
    return layout.widened([jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(second)])


def _is_square_beside(matrix: PyTree, vector: PyTree) -> bool:
    """Return whether `matrix` has the shape of a covariance matrix for `vector`."""
    if not (isinstance(matrix, jax.Array) and isinstance(vector, jax.Array)):
        return False
    return vector.ndim == 1 and vector.size > 1 and matrix.shape == (vector.size,) * 2


def _is_negative(tree: PyTree) -> bool:
    """Return whether any real or imaginary part in `tree` is known to be negative."""
    return not checks.is_traced(tree) and any(
        np.any(np.real(leaf) < 0) or np.any(np.imag(leaf) < 0)
        for leaf in map(np.asarray, jax.tree.leaves(tree))
    )
