"""Parallel Optimized Sampling for stochastic differential equations, in JAX.

The method is that of B. Opanchuk, S. Kiesewetter and P. D. Drummond, "Parallel
optimized sampling for stochastic equations", arXiv:1502.07186.
"""

from . import models, plot
from ._accuracy.estimate import estimate
from ._accuracy.sizes import optimal_sizes
from ._learn import learn_observables
from ._linear.grid import Grid
from ._observables.moments import Moments
from ._observables.spectral import Spectral
from ._problem.boundaries import Absorbing, Reflecting, Resetting
from ._problem.correlated import MultivariateNormal
from ._problem.histogram import Histogram
from ._problem.initial import AbstractDistribution, Normal, Point, Samples, Uniform
from ._problem.jumps import Jumps
from ._problem.methods import Combined, Independent, Individual, Sobol
from ._problem.sde import SDE
from ._problem.updates import Update
from ._results.cumulants import cumulants
from ._results.estimate import Estimate
from ._results.outcomes import RESULTS
from ._results.solution import Solution
from ._results.storage import load, save
from ._schemes.euler import Euler
from ._schemes.implicit import Implicit
from ._schemes.weak_order2 import WeakOrder2
from ._solve import solve
from ._static import Matched, match, sample

__all__ = [
    "RESULTS",
    "SDE",
    "Absorbing",
    "AbstractDistribution",
    "Combined",
    "Estimate",
    "Euler",
    "Grid",
    "Histogram",
    "Implicit",
    "Independent",
    "Individual",
    "Jumps",
    "Matched",
    "Moments",
    "MultivariateNormal",
    "Normal",
    "Point",
    "Reflecting",
    "Resetting",
    "Samples",
    "Sobol",
    "Solution",
    "Spectral",
    "Uniform",
    "Update",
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
