"""Result files and the `jpos` command, both of which docs/files.md describes.

- `files`: atomic writes, and `.npz` archives with a JSON header.
- `storage`: `save` and `load`.
- `drawing`: Matplotlib helpers for `jpos.plot` and for the command's figure.
- `cli`: the command.
"""
