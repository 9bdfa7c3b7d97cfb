"""The pictures of the teaching pages, drawn by the code on those pages."""

import re
import sys

import matplotlib.pyplot as plt

from .figures import IMAGES


def main() -> None:
    for name in sys.argv[1:] or ("tutorial", "rare_events", "mean_fields"):
        page = (IMAGES.parent / f"{name}.md").read_text("utf-8")
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
        for number in plt.get_fignums():
            plt.figure(number).savefig(IMAGES / f"{name}_{number}.png", dpi=90)
        plt.close("all")


if __name__ == "__main__":
    main()
