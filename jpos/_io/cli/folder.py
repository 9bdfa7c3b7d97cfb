"""The folder of `--out`: what may be replaced in it, and the files of a finished run."""

import dataclasses
import json
import re
from pathlib import Path

from jpos._api.results.estimate import Estimate
from jpos._api.results.solution import Solution
from jpos._io.storage import load, save

from .cases import Case
from .checkpoint import Checkpoint
from .config import Config
from .figure import write_figure
from .identity import Identity, refuse_change
from .table import Row, write_csv

_CHECKPOINT, _TABLE, _FIGURE = "checkpoint.npz", "table.csv", "figure.png"
_NUMBERED = r"result-\d+\.npz"
_RESULT = rf"result\.npz|{_NUMBERED}"
# The names of all files that a run may write.
_OUTPUT = "|".join([_RESULT, *map(re.escape, (_CHECKPOINT, _TABLE, _FIGURE))])


@dataclasses.dataclass(frozen=True)
class Folder:
    """The output folder of one run.

    Attributes:
        path: The folder that `--out` names.
        config: The run's config.
        identity: The run's identity, which earlier files must match to be resumed.
    """

    path: Path
    config: Config
    identity: Identity

    def finished(self) -> list[Solution | Estimate]:
        """Return the results if the run has already finished here, or else an empty list.

        Raise if the results are those of another problem.
        """
        paths = self._results()
        # A run removes its checkpoint only after it has written everything else.
        if (self.path / _CHECKPOINT).exists() or not (self.path / _TABLE).exists():
            return []
        results = [load(path) for path in paths]
        # Results of version 1 record no identity.
        if not all("identity" in result.settings for result in results):
            return []
        for path, result in zip(paths, results, strict=True):
            before = json.loads(result.settings["identity"])
            refuse_change(before, self.identity, self.config, path)
        return results

    def open(self, resume: bool, overwrite: bool) -> Checkpoint:
        """Create the folder, and return the checkpoint to continue with.

        Raise if files of an earlier run are there, and are neither resumed nor overwritten.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        path, present = self.path / _CHECKPOINT, self._matching(_OUTPUT)
        # Only a sweep could write over a numbered file of the user's.
        present = [file for file in present if self.config.sweep or not _is_foreign(file)]
        checkpoint = Checkpoint(path, self.identity, self.config.checkpoint_seconds)
        if resume and path in present:
            refuse_change(checkpoint.resume(), self.identity, self.config, path)
        elif present and not overwrite:
            resume_hint = "--resume to continue that run, " if path in present else ""
            raise FileExistsError(
                f"{present[0]} exists. Pass {resume_hint}--overwrite to replace it, or "
                "another --out."
            )
        # A process that was killed while writing leaves partial files.
        for partial in self._matching(rf"\.({_OUTPUT})\.\w+\.partial"):
            partial.unlink()
        return checkpoint

    def write(
        self, results: dict[int, tuple[Case, Solution | Estimate]], rows: list[Row]
    ) -> str:
        """Write the results, the table and the figure, and return their names as a phrase.

        `results` is keyed by the number of the case.
        """
        config, names = self.config, []
        for number, (case, result) in results.items():
            settings = result._settings.extended(
                model=config.model,
                parameters=repr(config.parameters | case.swept),
                seed=config.seed,
                identity=json.dumps(self.identity),
            )
            names.append(f"result-{number}.npz" if config.sweep else "result.npz")
            save(self.path / names[-1], dataclasses.replace(result, _settings=settings))
        write_csv(self.path / _TABLE, config.name, rows)
        write_figure(self.path / _FIGURE, config.name, rows, config.method_label)
        for path in self._results():
            if path.name not in names:  # A result of the run that is being overwritten.
                path.unlink()
        return f"{'result-*.npz' if config.sweep else names[0]}, {_TABLE} and {_FIGURE}"

    def _results(self) -> list[Path]:
        return [path for path in self._matching(_RESULT) if not _is_foreign(path)]

    def _matching(self, pattern: str) -> list[Path]:
        paths = sorted(self.path.glob("*"))
        return [path for path in paths if re.fullmatch(pattern, path.name)]


def _is_foreign(path: Path) -> bool:
    """Return whether a file is named like a sweep's result, but no sweep wrote it."""
    if not re.fullmatch(_NUMBERED, path.name):
        return False
    try:
        return "sweep" not in json.loads(load(path).settings["identity"])
    except (KeyError, ValueError):
        return True
