"""Redraw the studies of sections 4, 6, 7 and 8 of the paper."""

import argparse

from ..common import machine, table
from . import dynamic, one_step, static

STUDIES = {
    "static": ("Section 4", static.study),
    "one-step": ("Section 6", one_step.study),
    "equations": ("Section 7", dynamic.equations),
    "laser": ("Section 8", dynamic.laser),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--full", action="store_true", help="the paper's own sizes: days on a CPU"
)
parser.add_argument("--only", choices=STUDIES, action="append")
options = parser.parse_args()
machine()
for name in options.only or STUDIES:
    title, study = STUDIES[name]
    table(title, ["quantity", "measured"], study(options.full))
