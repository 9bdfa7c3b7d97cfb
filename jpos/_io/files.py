"""Writing files so that a crash leaves the old or the new one, never a part."""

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
    """A file that replaces `path` once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        # The system names no file for a full disk, and otherwise the partial one.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def portable(name: str) -> str:
    """An entry's name without backslashes, which `zipfile` rewrites on Windows."""
    return name.replace("\\", "/")


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """An `.npz` file of `arrays`, with `header` as JSON text in the entry `header`."""
    # Not `np.savez`: before NumPy 2.2 it takes `allow_pickle` for one more array.
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in ({"header": json.dumps(header)} | arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def read_archive(
    path: Path, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and arrays of an archive of this kind, of at most this version."""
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
