"""Atomic writes, and the `.npz` archives that hold results and checkpoints.

A crash during a write leaves the old file or the new one, never a part of either.
"""

import contextlib
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` once it is complete and on the disk."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        # Name `path`: the system names the temporary file, or none if the disk is full.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def portable(name: str) -> str:
    """Return an archive entry's name with slashes in place of backslashes.

    `zipfile` would make that change itself, but only on Windows.
    """
    return name.replace("\\", "/")


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write `arrays` to an `.npz` file, with `header` as JSON in the entry `header`."""
    # Not `np.savez`: before NumPy 2.2 it takes `allow_pickle` for one more array.
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in ({"header": json.dumps(header)} | arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def read_archive(
    path: Path, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays of an archive that `write_archive` wrote.

    Raise a `ValueError` if the file is damaged, if its format is not `kind`, or if its
    format version is above `version`.
    """
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError) as error:
            raise ValueError(
                f"{path} is truncated or damaged, or is not a {kind} file ({error})."
            ) from error
    try:
        header = json.loads(str(arrays.pop("header")))
        is_ours, is_newer = header["format"] == kind, header["format_version"] > version
    except (KeyError, TypeError, ValueError):
        header, is_ours, is_newer = {}, False, False
    if not is_ours:
        raise ValueError(f"{path} is not a {kind} file: it has no such header.")
    if is_newer:
        raise ValueError(
            f"{path} has the newer format version {header['format_version']}; this jpos "
            f"reads up to version {version}. Upgrade jpos."
        )
    return header, arrays
