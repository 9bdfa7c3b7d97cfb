"""`jpos run`, from a checked config to its printed and written results."""

import sys
from pathlib import Path

import numpy as np

from jpos._api.results.estimate import Estimate
from jpos._api.results.solution import Solution
from jpos._api.results.text import TOTAL, UNBOUNDED
from jpos._run.outcomes import RESULTS

from .cases import Case, cases_of
from .checkpoint import Checkpoint
from .config import Config
from .console import complain, say
from .folder import Folder
from .identity import identity_of
from .migration import with_earlier_samples
from .model import Source
from .run import Outcome, has_failed, run_case
from .table import Row, as_text, tabulate

# The exit codes for an error, and for a missed tolerance or a result in doubt.
FAILED, _NOT_TRUSTED = 1, 3
# The names under which earlier releases kept the runs that measure an error.
_EARLIER_RUNS = r"(\d+/)?((runs/)?\d+-\d+-\d+|(terms|\w+/(compared|comparisons))/.*)"

_SAMPLING = (
    "± is one standard error of sampling. It leaves out the step error and the ensemble "
    "bias, which are often larger."
)


def execute(
    config: Config, source: Source, out: Path | None, resume: bool, overwrite: bool
) -> int:
    """Run every case, print and write the results, and return the exit code."""
    cases = cases_of(config, source)
    identity = identity_of(config, source.digest, cases) if out else {}
    folder = out and Folder(out, config, identity)
    if folder and resume and (finished := folder.finished()):
        say(f"The run in {out} has already finished.")
        return _exit_code(finished, cases)
    checkpoint = folder.open(resume, overwrite) if folder else Checkpoint(None, identity, 0)
    if resume and checkpoint.is_empty:
        complain(f"no progress is saved in {out}; starting from the beginning.")

    if resume and checkpoint.holds_any(_EARLIER_RUNS):
        complain(
            "an earlier release began this run, and measured errors in another way. Its "
            "finished solves are kept, but its runs for the error are made again."
        )
    checkpoint.migrate(lambda old: with_earlier_samples(old, config.solver.get("method")))

    outcomes = _run_all(config, cases, checkpoint)
    rows = [row for n, outcome in outcomes.items() for row in tabulate(cases[n], outcome)]
    results = {n: (cases[n], outcome.result) for n, outcome in outcomes.items()}
    if results:
        say(_summary(config, list(results.values()), rows))
    if results and folder:
        checkpoint.write()
        names = folder.write(results, rows)
        say(f"\nWrote {names} to {out}.")
    # Even after a blow-up: that checkpoint is of no use, and would block a better run.
    checkpoint.remove()
    return _exit_code([result for _, result in results.values()], cases)


def _run_all(
    config: Config, cases: list[Case], checkpoint: Checkpoint
) -> dict[int, Outcome]:
    """Run the cases, and return the outcomes by case number, leaving out failures."""
    outcomes, progress = {}, sys.stderr.isatty()
    try:
        checkpoint.write()
        for number, case in enumerate(cases):
            if progress and config.sweep:
                complain(f"{number + 1} of {len(cases)}: {case.label}")
            prefix = f"{number}/" if config.sweep else ""
            outcome = run_case(config, case.problem, checkpoint, prefix, progress)
            result = outcome.result
            if isinstance(result, Solution) and has_failed(result):
                complain(f"error: {_failure_message(case, result)}")
                continue
            if isinstance(result, Solution) and result.result == RESULTS.unreliable:
                complain(f"warning: {result.settings['reason']}")
            outcomes[number] = outcome
    except KeyboardInterrupt:
        checkpoint.write()
        raise
    except Exception:
        if checkpoint.is_empty:  # Its file would only block the next run.
            checkpoint.remove()
        raise
    return outcomes


def _failure_message(case: Case, solution: Solution) -> str:
    """Return the error message for a failed run, with a remedy if it blew up."""
    which = f" for {case.label}" if case.swept else ""
    if solution.result != RESULTS.nonfinite:
        return f"the run failed{which}. {RESULTS[solution.result]}"
    more = f"with --set solver.num_steps={4 * solution.settings['num_steps']}"
    return (
        f"a state or a measured value is not finite from t = "
        f"{float(solution.stats['failed_at']):.6g}{which}. Try more steps, as "
        f"{more if case.problem.step_ts is None else 'in `step_ts`'}, and keep roots and "
        "logarithms inside their domain, as in `sqrt(maximum(x, 0))`."
    )


def _summary(
    config: Config, results: list[tuple[Case, Solution | Estimate]], rows: list[Row]
) -> str:
    """Return the text to print: the sizes or estimates, the table, and what ± means."""
    solutions = [result for _, result in results if isinstance(result, Solution)]
    if solutions:
        sizes = "{num_replicas} x {num_samples} samples, {num_steps} steps"
        unmatched = max(int(solution.stats["unmatched_steps"]) for solution in solutions)
        lines = [f"{config.name}: {sizes.format(**config.solver)}, {unmatched} unmatched"]
    else:
        lines = [
            config.name,
            *(f"{case.label}\n{result}".lstrip() for case, result in results),
        ]
    lines += ["", as_text(rows, config.method_label), ""]
    lines.append(_SAMPLING if np.isnan(rows[0].total_error) else TOTAL)
    if solutions and any(np.isinf(row.total_error) for row in rows):
        lines.append(UNBOUNDED)
    return "\n".join(lines)


def _exit_code(results: list[Solution | Estimate], cases: list[Case]) -> int:
    if len(results) < len(cases):
        return FAILED
    missed = any(result.result != RESULTS.successful for result in results)
    return _NOT_TRUSTED if missed else 0
