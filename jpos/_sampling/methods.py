"""The ways of sampling, which users pass as `method`.

A method describes itself, and the plan turns that description into a source of noise and
constraints. `solve`, its total error, `estimate` and the command read only the attributes
of `AbstractMethod`, so a new method needs no change in any of them.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import equinox as eqx
from jaxtyping import Array, UInt32

from jpos._base import checks
from jpos._base.random.sobol import Words, sobol_rows
from jpos._base.random.streams import Stream

# Maps the number of a first coordinate, which may be traced, and a count of coordinates to
# those coordinates of some points, as 32-bit words.
Rows = Callable[[Any, int], Words]

# Beyond this many Sobol coordinates, the first ones come again in another order.
_SOBOL_GROUP = 1024


class AbstractMethod(eqx.Module):
    """How the paths of an ensemble are sampled together.

    Attributes:
        label: The name of the method in the command's tables and figures.
        max_default_constraints: The most dense constraints that `observables=None` may
            choose. It is zero for a method that constrains nothing.
        has_independent_paths: Whether the paths of one ensemble are independent, so that
            any group of them is an ensemble too.
        splits_paths: Whether paths are split and merged, and so have weights.
    """

    label: ClassVar[str]
    max_default_constraints: ClassVar[int] = 0
    has_independent_paths: ClassVar[bool] = False
    splits_paths: ClassVar[bool] = False

    @property
    def has_constraints(self) -> bool:
        """Whether the method moves paths to meet constraints.

        Its means then have a bias, which falls with the size of the ensemble.
        """
        return self.max_default_constraints > 0

    @property
    def is_plain(self) -> bool:
        """Whether each path follows from its own noise, which several grids can share."""
        return not (self.has_constraints or self.splits_paths)

    @property
    def point_set(self) -> "AbstractPointSet | None":
        """The points that the method draws its noise from, unless it is pseudo-random."""
        return None


class AbstractPointSet(AbstractMethod):
    """A method that gives each path one point of a randomised set in the unit cube.

    This generalises Sobol points to lattices, Latin hypercubes, antithetic pairs and the
    like. The first coordinates of a point give the start of its path, and the next ones the
    principal components of its Brownian motion; `sources/points.py` does that mapping.
    Each point alone must be uniform in the cube, so that every mean is unbiased. The points
    of one set may depend on each other in any way.

    A subclass defines `label` and `rows`.

    Attributes:
        is_extensible: Whether the first `2**k` points of a larger set are evenly spread
            too. `estimate` then lets the ensembles of a replica continue one set, and
            otherwise it draws a new set for each ensemble.
    """

    is_extensible: ClassVar[bool] = False

    @property
    def point_set(self) -> "AbstractPointSet":
        return self

    @abc.abstractmethod
    def rows(
        self,
        stream: Stream,
        indices: UInt32[Array, " samples"],
        size: int,
        dim: int,
        used_dim: Any,
    ) -> Rows:
        """Return a function that gives consecutive coordinates of some points of the set.

        That function is `(first, count) -> words`, with a row for each coordinate from
        `first` on. `first` may be traced, since a loop asks for the coordinates in chunks.
        `count` is a Python integer, and may be zero. The simplest way to write it is to
        compute all `dim` rows, and return a `lax.dynamic_slice_in_dim` of them.

        A coordinate `u` is given as the 32-bit word `u * 2**32`. It may depend on the
        stream, on `size`, on the point's index and on the coordinate's number. It must not
        depend on which other points are wanted, because each device asks for its own.

        Args:
            stream: The seed of the randomisation. Other streams give independent sets.
            indices: The numbers of the points that are wanted, which are below `size`.
            size: The number of points in the whole set: any positive Python integer.
            dim: The number of coordinates that may be asked for, as a Python integer.
            used_dim: The number of those that the run uses, which may be traced. Most sets
                ignore it. A set whose coordinates depend on `dim` must give those of
                `dim=used_dim`.
        """


class Independent(AbstractMethod):
    """Plain Monte Carlo: nothing is optimized, and `observables` is ignored."""

    label: ClassVar[str] = "Monte Carlo"
    has_independent_paths: ClassVar[bool] = True


class Sobol(AbstractPointSet):
    """Randomised quasi-Monte Carlo: scrambled Sobol points drive the start and the noise.

    The coarse shape of each Brownian path, and its first few jumps, take the first
    coordinates. Nothing is constrained, so there is no ensemble bias, and `observables` is
    ignored. Replicas give the error. Any `num_samples` works, and a power of two is best.
    """

    label: ClassVar[str] = "Sobol points"
    is_extensible: ClassVar[bool] = True

    def rows(
        self,
        stream: Stream,
        indices: UInt32[Array, " samples"],
        size: int,
        dim: int,
        used_dim: Any,
    ) -> Rows:
        return sobol_rows(stream, indices, dim, size, _SOBOL_GROUP, used_dim)


class Combined(AbstractMethod):
    """Take a step, then move its ends until the observables have their ideal means.

    This is the default method. Without `observables`, it also stands for jpos's own choice
    of wide constraints, Sobol points or ranks where those do better.

    Attributes:
        targets: Where the ideal means come from. `"cubature"` averages the scheme's own
            step over the noise, which is right for any equation and observable.
            `"generator"` expands them by Itô's formula to the order of the scheme; with
            `Euler` these are the paper's targets. They have no step error in a smooth
            steady state, but can be far off elsewhere, and nothing checks them.
            `"auto"` takes the scheme's mean, and the generator's in those steps where
            the two are too close for the difference to do harm.
    """

    label: ClassVar[str] = "POS"
    max_default_constraints: ClassVar[int] = 40

    targets: Literal["auto", "generator", "cubature"] = eqx.field(
        static=True, default="auto", kw_only=True
    )

    def __check_init__(self) -> None:
        checks.choice("targets", self.targets, ("auto", "generator", "cubature"))


class Individual(AbstractMethod):
    """Optimize the noise, then take a step with it.

    For each observable, the terms of first and of second order in the noise are each
    given their ideal mean. Every trajectory stays an exact step of the scheme, and
    the step error is the scheme's. Sampling error of relative order `dt` remains.
    """

    label: ClassVar[str] = "POS"
    max_default_constraints: ClassVar[int] = 8


class Splitting(AbstractMethod):
    """Split and merge weighted paths, so that rare, high scores are well sampled.

    After each step the paths are sorted by their score. They are then copied and merged
    until each decade of the score's tail probability holds the same number, down to 1e-30.
    Every mean stays unbiased, whatever the score. Use it for probabilities below about
    1e-3, with a few dozen steps or more. A step costs about as much as a sort of the paths.
    `observables` is ignored, and derivatives are refused. This is a weighted ensemble
    (Huber and Kim, 1996) without bins; see [rare events](rare_events.md).

    Attributes:
        score: A function `f(t, x, args)` that returns one real number, and is higher where
            the rare event is likelier to follow. Paths that share the highest score are not
            split further, so cap it at its goal. By default, it is the progress towards the
            walls that stop or reset, and the thresholds of the measure and the updates.
    """

    label: ClassVar[str] = "splitting"
    splits_paths: ClassVar[bool] = True

    score: Callable[..., Any] | None = None

    def __check_init__(self) -> None:
        if self.score is not None:
            checks.function("score", self.score)

    def __repr__(self) -> str:
        return "Splitting()" if self.score is None else "Splitting(score=...)"


# The methods that a config of the command can name, from the default to plain Monte Carlo.
METHODS = (Combined, Individual, Sobol, Splitting, Independent)
