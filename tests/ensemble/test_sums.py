import jax
import numpy as np
import pytest

from jpos._base.ensemble import Ensemble


@pytest.mark.parametrize("num_devices", [1, 3, 4])
def test_spaced_trajectories_are_the_same_on_any_mesh(num_devices):
    ensemble = Ensemble(84, "devices", num_devices)

    def chosen():
        places, exist = ensemble.spaced(10)
        return ensemble.indices()[places], exist

    indices, exist = jax.vmap(chosen, axis_name="devices", axis_size=num_devices)()
    np.testing.assert_array_equal(indices[exist], np.arange(0, 84, 8))
