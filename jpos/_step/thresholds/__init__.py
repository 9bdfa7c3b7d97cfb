"""The terms of a derivative that autodiff misses where a function has a step or a kink.

A *switch* is one entry of a comparison, a `maximum` or the like, and flips where its *gap*
passes through zero. `jpos._trace.switches` finds the switches in a jaxpr. This package
turns them into derivatives of an ensemble's mean.

- `smoothing`: kernels that stand in for the delta function, and their bandwidths.
- `measure`: steps and kinks in the measure, by those kernels.
- `probing`: the switches at which a function is in fact discontinuous.
- `drift`: thresholds in the drift, by smoothing it over about half a step.
- `updates`: thresholds in an update, by random displacement and a likelihood ratio.
"""
