"""The programs that make the points of an ensemble, on one device or on each of a mesh."""

from typing import Any, NamedTuple

from jax.sharding import Mesh

from jpos._base.ensemble import Ensemble
from jpos._base.programs import program
from jpos._run.loop.spread import spread
from jpos._run.plan.axes import rotated
from jpos._sampling.sources.points import Coordinates, Points


class PointSet(NamedTuple):
    """A randomised set of points, of which each ensemble takes a part.

    Attributes:
        coordinates: What each coordinate of a point decides.
        size: The number of points in a part.
        set_size: The number of points in the whole set.
        mirrors: The Householder vectors of the rotation of the noise.
        blocks: The principal components of the Brownian path, and how many are used.
    """

    coordinates: Coordinates
    size: int
    set_size: int
    mirrors: Any
    blocks: tuple[Any, Any]

    def part(self, stream_and_first: tuple[Any, Any]) -> Points:
        """Return the points from a first one on, in the randomisation of a stream."""
        stream, first = stream_and_first
        indices = first + Ensemble(self.size).indices()
        points = self.coordinates.points(stream, indices, self.set_size, *self.blocks)
        return points._replace(blocks=rotated(points.blocks, self.mirrors))


@program
def drawn(points: PointSet, mesh: Mesh | None, parts: tuple[Any, Any]) -> Points:
    """Return one part of the `points` or, with a mesh, one on each device."""
    return (
        points.part(parts) if mesh is None else spread(PointSet.part, mesh, points, parts)
    )


@program
def placed(mesh: Mesh, rows: Points) -> Points:
    """Put each row on its device, as `drawn` does, so that one program takes both."""
    return spread(lambda _, row: row, mesh, None, rows)
