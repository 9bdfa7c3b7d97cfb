"""Parallel Optimized Sampling for stochastic differential equations, in JAX.

The method is that of B. Opanchuk, S. Kiesewetter and P. D. Drummond, "Parallel
optimized sampling for stochastic equations", arXiv:1502.07186.
"""

from . import models, plot
from ._api.estimate import estimate
from ._api.learn import learn_observables
from ._api.results.estimate import Estimate
from ._api.results.solution import Solution
from ._api.results.statistics import cumulants
from ._api.solve import solve
from ._api.static import Matched, match, sample
from ._error.sizes import optimal_sizes
from ._io.storage import load, save
from ._problem.boundaries import Absorbing, Reflecting, Resetting
from ._problem.correlated import MultivariateNormal
from ._problem.grid import Grid
from ._problem.histogram import Histogram
from ._problem.initial import AbstractDistribution, Normal, Point, Samples, Uniform
from ._problem.jumps import Jumps
from ._problem.observables import Moments, Spectral
from ._problem.sde import SDE
from ._problem.updates import Update
from ._run.outcomes import RESULTS
from ._sampling.methods import Combined, Independent, Individual, Sobol, Splitting
from ._step.schemes.explicit import Euler, WeakOrder2
from ._step.schemes.implicit import Implicit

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
    "Splitting",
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
