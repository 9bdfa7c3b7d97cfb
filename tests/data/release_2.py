import numpy as np

import jpos

model = jpos.models.Model(
    jpos.SDE(
        lambda t, x, args: 1.0 - x,
        lambda t, x, args: 1.0,
        boundary=jpos.Reflecting(-9.0, 9.0),
        jumps=jpos.Jumps(lambda t, x, args: 2.0, lambda t, x, args, mark: 0.5),
    ),
    jpos.Point(np.zeros(2)),
)
