"""The `jpos` command, which runs a model from a TOML config and can resume the run.

In the order of a run:

- `main`: the arguments and the entry point.
- `template`: the config that `jpos init` prints.
- `toml`, `config`: parsing a config, and checking it.
- `model`, `cases`: loading the model, and a problem for each combination of a sweep.
- `execute`: running all cases, the summary and the exit code.
- `identity`, `folder`, `checkpoint`: what `--resume` compares, the folder of `--out`, and
  the saved progress.
- `migration`: what a checkpoint of an earlier release gives a run for a tolerance.
- `run`: solving one case.
- `table`, `figure`: the results as text, as CSV and as a plot.
- `console`, `cache`: terminal output, and the cache of compiled code.
"""
