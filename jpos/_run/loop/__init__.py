"""The time loop, which runs a plan on an ensemble, inside or outside of a JAX trace.

A run is a sequence of *actions*. Each takes at most one step, applies at most one update,
and fills at most one record at a save time.

The loop itself:

- `advance`: one step of an ensemble, and one update.
- `coupling`: that step in a mean field.
- `carry`: the state of a run between two actions.
- `splitting`: the copying and merging of the carry's paths, for `Splitting`.
- `loop`: the loop over actions, on any grid.

Its two drivers:

- `replica`: whole runs as one scan, under `jit`, `grad` and `vmap`.
- `task`, `kernel`: runs in compiled blocks of actions, driven from Python.
- `monitor`: progress reports and checkpoints between those blocks.
- `mesh`: sharding of the paths over devices, for either driver.
- `spread`: the blocks of a whole ensemble on each device, for `estimate`.

Terms that only derivatives need:

- `thresholds`: for thresholds in the drift and in updates.
- `rates`: for a save time at which no step of its own ends.
"""
