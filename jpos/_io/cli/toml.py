"""Parsing a config file, and the overrides of `--set`, into a table."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def read_table(path: Path) -> dict[str, Any]:
    """Parse a TOML file in UTF-8, UTF-16 or UTF-32, with any kind of line ending."""
    decoded = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS).best()
    if decoded is None:
        raise ValueError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    text = re.sub(r"\r\n?", "\n", str(decoded))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        position = re.search(r"at line (\d+), column (\d+)", str(error))
        hint = ""
        if position:
            line = text.split("\n")[int(position[1]) - 1]
            hint = odd_character(line[int(position[2]) - 1 :].partition("#")[0])
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from error


def override(table: dict[str, Any], assignment: str) -> None:
    """Apply the assignment `section.key=value` to `table`, in place.

    A value that is not valid TOML is taken as a string without its quotes.
    """
    name, equals, text = assignment.partition("=")
    *sections, key = (part.strip() for part in name.split("."))
    inner = table
    for section in sections:
        inner = inner.setdefault(section, {}) if isinstance(inner, dict) else None
    if not (equals and key and isinstance(inner, dict)):
        raise ValueError(
            f"--set needs KEY=VALUE, such as solver.num_steps=400, not {assignment!r}."
        )
    try:
        inner[key] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        inner[key] = text.strip()
    # A sweep would otherwise take precedence over this value.
    if sections == ["parameters"] and isinstance(table.get("sweep"), dict):
        table["sweep"].pop(key, None)


def odd_character(text: str) -> str:
    """Return a hint that names the first character beyond printable ASCII, or `""`."""
    match = re.search(r"[^\t -~]", text)
    if not match:
        return ""
    name = unicodedata.name(match[0], "a control character")
    return f" It holds U+{ord(match[0]):04X} ({name}); type that part again in ASCII."
