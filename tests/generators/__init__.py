"""Seeded searches for a wrong value that is called successful.

`pairs` combines every two features on linear equations, whose moments are known.
`spellings` writes one equation in several ways. `python -m benchmarks.consistency` runs
both in full.
"""

from . import pairs, spellings

__all__ = ["pairs", "spellings"]
