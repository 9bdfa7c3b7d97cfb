"""What a stage must provide."""

import abc

from jaxtyping import Array, Float

from ..._observables.base import States
from ..base import Noises, Step


class AbstractStage(abc.ABC):
    """One family of wide constraints."""

    @abc.abstractmethod
    def __call__(
        self, step: Step, z: States, noise: Noises
    ) -> tuple[Noises, Float[Array, "*rows samples"]]:
        """The noise that meets them, and how far each trajectory was trusted to.

        `z` holds the standardised states, in the precision of `noise`.
        """
