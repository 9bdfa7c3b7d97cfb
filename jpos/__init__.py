"""Parallel Optimized Sampling for stochastic differential equations, in JAX.

The method is that of B. Opanchuk, S. Kiesewetter and P. D. Drummond, "Parallel
optimized sampling for stochastic equations".
"""

from . import models, plot
from ._accuracy.estimate import estimate
from ._accuracy.plan import optimal_sizes
from ._accuracy.result import Estimate
from ._cumulants import cumulants
from ._initial import AbstractDistribution, Normal, Point, Samples, Uniform
from ._learn import learn_observables
from ._methods.combined import Combined
from ._methods.independent import Independent
from ._methods.individual import Individual
from ._observables.moments import Moments
from ._observables.spectral import Spectral
from ._results import RESULTS
from ._schemes.euler import Euler
from ._schemes.weak_order2 import WeakOrder2
from ._sde import SDE
from ._solution import Solution
from ._solve import solve
from ._static import Matched, match, sample
from ._storage import load, save

__all__ = [
    "RESULTS",
    "SDE",
    "AbstractDistribution",
    "Combined",
    "Estimate",
    "Euler",
    "Independent",
    "Individual",
    "Matched",
    "Moments",
    "Normal",
    "Point",
    "Samples",
    "Solution",
    "Spectral",
    "Uniform",
    "WeakOrder2",
    "cumulants",
    "estimate",
    "learn_observables",
    "load",
    "match",
    "models",
    "optimal_sizes",
    "plot",
    "sample",
    "save",
    "solve",
]
