"""Sources of noise: the standard normal numbers of the start and of each step.

With every source, each path alone has the law of a plain Monte Carlo path. The sources
differ in how the paths depend on each other, and on those of other grids. In reading order:

- `base`: the interface, with independent noise, and noise that is stratified over ranks.
- `points`: Brownian paths whose coarse shape comes from quasi-random points.
- `shared`: one Brownian path for several grids, whose difference shows the step error.
"""
