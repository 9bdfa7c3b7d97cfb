"""Rare events with known probabilities, and the relative tolerances that they are asked to.

R1 and R2 are normal tails, and R4 is a chi-squared tail. R3 is an escape from one well of a
double well, whose probability comes from the backward Kolmogorov equation.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.stats

import jpos
from jpos import models

# The standard deviation of `dx = -x dt + dW` at t = 1.
WIDTH = math.sqrt((1 - math.exp(-2)) / 2)
RELAXING = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)


class Rare(NamedTuple):
    title: str
    model: models.Model
    t1: float
    value: float
    rtol: float


def tail(deviations: float) -> Rare:
    model = models.Model(
        RELAXING, jpos.Point(0.0), lambda t, x, args: x > deviations * WIDTH
    )
    title = f"beyond {deviations} standard deviations"
    return Rare(title, model, 1.0, scipy.stats.norm.sf(deviations), 0.03)


def escape() -> Rare:
    wall = jpos.Absorbing(lambda t, x, args: 1 - x)
    sde = jpos.SDE(lambda t, x, args: x - x**3, lambda t, x, args: 0.1**0.5, boundary=wall)
    model = models.Model(sde, jpos.Point(-1.0), lambda t, x, args: x >= 1)
    return Rare("escape from a well", model, 2.0, 3.964e-6, 0.03)


def radius() -> Rare:
    level = WIDTH**2 * scipy.stats.chi2.isf(1e-8, 10)
    model = models.Model(
        RELAXING, jpos.Point(np.zeros(10)), lambda t, x, args: x @ x > level
    )
    return Rare("a radius in 10 dimensions", model, 1.0, 1e-8, 0.1)


RARE = {"R1": tail(4), "R2": tail(6), "R3": escape(), "R4": radius()}
