"""Text for the terminal, whatever its encoding, and errors in one line."""

import contextlib
import errno
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path


def say(text: str, to_stderr: bool = False) -> None:
    stream = sys.stderr if to_stderr else sys.stdout
    encoding = stream.encoding or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+/-")
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        # A reader such as `head` has left. The run still has its files to write.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def complain(text: str) -> None:
    say(f"jpos: {text}", to_stderr=True)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Each as one line, without the place in the source."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def describe(error: Exception) -> str:
    """The message, with the line of the user's model if it came from there."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return (
            f"cannot write {error.filename}: {error.strerror}. Free some space and pass "
            "--resume, or choose another --out."
        )
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return f"out of memory: {error} Lower `num_samples`, or shrink the state."
    library = (str(Path(__file__).parents[2]), sys.prefix, sys.base_prefix, "<")
    frames = [
        frame
        for link in filter(None, (error, error.__cause__))
        for frame in traceback.extract_tb(link.__traceback__)
        if not frame.filename.startswith(library)
    ]
    if not frames:
        return str(error)
    return (
        f"{frames[-1].filename}, line {frames[-1].lineno}: {type(error).__name__}: {error}"
    )
