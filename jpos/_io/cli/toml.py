"""From the bytes of a config file, and the overrides of `--set`, to a table."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_table(path: Path) -> dict[str, Any]:
    text = _decode(path.read_bytes())
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        hint = ""
        if place:
            line = text.split("\n")[int(place[1]) - 1]
            hint = odd_character(line[int(place[2]) - 1 :].partition("#")[0])
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from error


def override(table: dict[str, Any], assignment: str) -> None:
    """Apply `section.key=value`. A value that is not TOML is text without its quotes."""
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
    """A sentence on the first character beyond printable ASCII, if there is one."""
    found = re.search(r"[^\t -~]", text)
    if not found:
        return ""
    name = unicodedata.name(found[0], "a control character")
    return f" It holds U+{ord(found[0]):04X} ({name}); type that part again in ASCII."


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"Line {line} of the config is not UTF-8. Save it as UTF-8."
        ) from error
