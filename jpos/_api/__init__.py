"""The public functions, and the results that they return.

This part checks the user's arguments, hands the work to the earlier parts, and packs up
what comes back. In reading order:

- `solve`: `solve`, which runs the replicas of one problem at given sizes.
- `drivers`: runs a solve in blocks from Python, or as one traced program.
- `assembly`: combines the finished replicas into a `Solution`.
- `estimate`: `estimate`, which prepares and starts the search for a tolerance.
- `report`: turns the finished search into an `Estimate`.
- `results/`: `Solution` and `Estimate`, with their statistics, settings and text.
- `static`: `match` and `sample`, which constrain one ensemble without any dynamics.
- `learn`: `learn_observables`, which fits the ideal observable backwards in time.
"""
