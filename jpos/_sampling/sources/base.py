"""The interface of a source of noise, and the sources that draw anew in each step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jpos._base.ensemble import Ensemble
from jpos._base.random.strata import Draws
from jpos._base.random.streams import Stream, normals, substream, to_normal
from jpos._base.state import Noises, States
from jpos._base.xla import materialised
from jpos._step.step import NOISE, START, Seeds, Step

# The substream of a step's events that holds its noise.
EVENT_NOISE = 1


class Draw(NamedTuple):
    """The random numbers of one step.

    Attributes:
        noise: The standard normal noise of each path.
        words: The random 32-bit words that the boundary needs, if any.
        memory: What the source has to remember until the next step.
    """

    noise: Noises
    words: Any = None
    memory: Any = None


@dataclass(frozen=True)
class NoiseSource:
    """A source of independent normal numbers of this `dtype`, and the base of all others.

    A run calls `seeds` once for each replica, `latent` for its start, and `draw` in each
    step. A subclass overrides these to make paths depend on each other. If it carries
    something from step to step, it also overrides `first_memory`.
    """

    dtype: Any

    def seeds(self, stream: Stream, ensemble: Ensemble) -> Seeds:
        """Return a replica's stream, with whatever the source draws in advance."""
        return Seeds(stream)

    def latent(self, seeds: Seeds, ensemble: Ensemble, size: int, dtype: Any) -> Noises:
        """Return the latent normal numbers that are transformed into the start."""
        return normals(substream(seeds.stream, 0, START), ensemble.indices(), size, dtype)

    def first_memory(self, seeds: Seeds, states: States) -> Any:
        """Return the memory that the first `draw` is given."""
        return None

    def draw(self, step: Step, memory: Any) -> Draw:
        return Draw(self._normals(step, step.times.number, step.times.part))

    def _normals(self, step: Step, number: Any, part: Any = 0) -> Noises:
        """Return the pseudo-random noise at the address of a step's `number` and `part`."""
        stream = substream(step.seeds.stream, number, NOISE + 2 * part)
        return normals(
            stream, step.ensemble.indices(), step.dynamics.num_noises, self.dtype
        )


@dataclass(frozen=True)
class Ranked(NoiseSource):
    """The source for a run with events, stratified over neighbouring ranks.

    In a step without ranks, the paths draw independently.

    Attributes:
        num_words: How many random 32-bit words the boundary needs for each path.
        can_stop: Whether paths can stop. The draws are then stratified over the moving
            paths alone.
        balances_start: Whether the start is stratified too, because no constraint moves it.
    """

    num_words: int = 0
    can_stop: bool = False
    balances_start: bool = False

    def latent(self, seeds: Seeds, ensemble: Ensemble, size: int, dtype: Any) -> Noises:
        if not self.balances_start:
            return super().latent(seeds, ensemble, size, dtype)
        draws = Draws(ensemble, ensemble.indices())
        return to_normal(draws.words(substream(seeds.stream, 0, START), size)).astype(dtype)

    def draw(self, step: Step, memory: Any) -> Draw:
        count, among = step.dynamics.num_noises, step.moving if self.can_stop else None
        drawn = Draws(step.ensemble, step.ranks).words(
            step.event_stream(EVENT_NOISE), count + self.num_words, among
        )
        return Draw(
            materialised(to_normal(drawn[:count]).astype(self.dtype)), drawn[count:]
        )
