"""The results that `solve` and `estimate` return, and what is done with them.

- `solution`, `estimate`: the two public result types.
- `settings`: the record of how a result was computed.
- `statistics`: standard errors, the jackknife and cumulants.
- `deferred`: a field that is traced only if it is read.
- `text`: values and their errors as text.
- `continuation`: a `Solution` as the start of another run.
"""
