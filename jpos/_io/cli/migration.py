"""The samples for a tolerance in a checkpoint of a release before 0.4.0.

Those releases kept the tally of each term under `tallies/<sampler>/<term>-<count>`, and
chose other samplers and counts than `estimate` does now. Their samples without constraints
are still samples of the same terms, so a resumed search begins with them.
"""

import math
import re
from typing import Any

from jpos._sampling.methods import AbstractMethod

_ENTRY = re.compile(r"((?:\d+/)?)tallies/(\d+)/(\w+-\d+)-(\d+)(\..*)")
# An ensemble now has up to so many times more paths, and the allowance for a tail must not
# count paths that were never run. So the count and the sums over ensembles are scaled down.
_GROWTH, _SUMS = 4, (".count", ".size", ".spread", ".shares", ".rare")


def with_earlier_samples(
    arrays: dict[str, Any], given: AbstractMethod | None
) -> dict[str, Any]:
    """Return the entries of a checkpoint, with old tallies under `earlier/<method>/<term>`.

    `given` is the method that the config names. The first sampler had that method, or else
    independent paths. A second one had Sobol points, unless the grids had been graded anew.
    """
    tallies: dict[tuple[str, int, str, int], dict[str, Any]] = {}
    for name, array in arrays.items():
        if match := _ENTRY.fullmatch(name):
            case, number, term, count, field = match.groups()
            tallies.setdefault((case, int(number), term, int(count)), {})[field] = array
    # Only independent paths are split into groups.
    split = {key[:2] for key, one in tallies.items() if one[".num_groups"] > one[".count"]}
    migrated = dict(arrays)
    # The largest count of a term comes last, and replaces the others.
    for (case, number, term, _), fields in sorted(tallies.items()):
        is_sobol = number == 1 and (case, 0) in split and (case, 1) not in split
        if not (fields[".count"] and (number == 0 or (is_sobol and given is None))):
            continue
        method = type(given).__name__ if given else ("Independent", "Sobol")[number]
        count = math.ceil(fields[".count"] / _GROWTH)
        scaled = {name: fields[name] * (count / fields[".count"]) for name in _SUMS}
        for field, array in (fields | scaled | {".count": count}).items():
            migrated[f"{case}earlier/{method}/{term}{field}"] = array
    return migrated
