"""The plan: the choice of a scheme, a noise source and constraints for a problem.

The choices depend on the user's options, the sizes, and what the jaxprs of the user's
functions prove. `Plan.of` makes them while a run is traced, and the loop only carries them
out. Where a docstring says what a choice gains, `benchmarks/ablation.py` has measured that.
In reading order:

- `plan`: `Plan`, which holds all the choices, and the choice of the noise source.
- `facts`: the properties of a problem on which the rules below depend.

The equation and its steps:

- `equation`: the real Itô form, with the cheapest class of diffusion that fits.
- `scheme`: the scheme, and how it treats a linear part.
- `boundary`, `events`: the domain, the jumps, and the keys by which paths are ranked.

The variance reduction:

- `constraints`: dense constraints, wide constraints, Sobol points or ranks.
- `observables`, `targets`: the functions that dense constraints fix, and their target
  means.
- `stages`: the stages of wide constraints.
- `splitting`: the splitter, for rare events.
- `derivatives`: what changes if the run may be differentiated.

For the code around a run:

- `outline`: the static summary of a plan, with its `work` and its `description`.
- `checks`: warnings about ignored options, and bounds on the memory.
- `axes`: a rotation of the noise that lines Sobol points up with the measure's kinks.
"""
