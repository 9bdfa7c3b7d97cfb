"""Terminal output that suits any encoding, with errors and warnings in one line each."""

import contextlib
import errno
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path


def say(text: str, to_stderr: bool = False) -> None:
    """Print `text`, escaping the characters that the stream cannot encode."""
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
    """Print `text` to standard error, after the name of the command."""
    say(f"jpos: {text}", to_stderr=True)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning as one line, without its place in the source."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def describe(error: Exception) -> str:
    """Return an error's message, with the line of the user's model if it arose there.

    A full disk or a lack of memory gets a remedy instead.
    """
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
        for exception in filter(None, (error, error.__cause__))
        for frame in traceback.extract_tb(exception.__traceback__)
        if not frame.filename.startswith(library)
    ]
    if not frames:
        return str(error)
    return (
        f"{frames[-1].filename}, line {frames[-1].lineno}: {type(error).__name__}: {error}"
    )
