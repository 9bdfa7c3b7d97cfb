"""What a source of noise provides, and the pseudo-random ones."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jpos._base.ensemble import Ensemble
from jpos._base.random.strata import Draws
from jpos._base.random.streams import Stream, normals, substream, to_normal
from jpos._base.state import Noises
from jpos._base.xla import materialised
from jpos._step.step import NOISE, START, Seeds, Step

# The substream of a step's events that holds its noise.
EVENT_NOISE = 1


class Draw(NamedTuple):
    """A step's standard normal `noise`, the `words` for its boundary, and what the source
    has to remember until the next step."""

    noise: Noises
    words: Any = None
    memory: Any = None


@dataclass(frozen=True)
class NoiseSource:
    """Independent normal numbers of this `dtype`."""

    dtype: Any

    def seeds(self, stream: Stream, ensemble: Ensemble) -> Seeds:
        return Seeds(stream)

    def latent(self, seeds: Seeds, ensemble: Ensemble, size: int, dtype: Any) -> Noises:
        """The normal numbers behind the start."""
        return normals(substream(seeds.stream, 0, START), ensemble.indices(), size, dtype)

    def first_memory(self, seeds: Seeds) -> Any:
        return None

    def draw(self, step: Step, memory: Any) -> Draw:
        return Draw(self._normals(step, step.times.number, step.times.part))

    def _normals(self, step: Step, number: Any, part: Any = 0) -> Noises:
        own = substream(step.seeds.stream, number, NOISE + 2 * part)
        return normals(own, step.ensemble.indices(), step.dynamics.num_noises, self.dtype)


@dataclass(frozen=True)
class Ranked(NoiseSource):
    """Noise, and `num_words` for a boundary, balanced over neighbouring ranks if the step
    has ranks. If paths `can_stop`, the balance is among those that move. It
    `balances_start` if no constraint does."""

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
