"""The tutorial's pictures, drawn by the code on that page."""

import re

import matplotlib.pyplot as plt

from .figures import IMAGES


def main() -> None:
    page = (IMAGES.parent / "tutorial.md").read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
    for number in plt.get_fignums():
        plt.figure(number).savefig(IMAGES / f"tutorial_{number}.png", dpi=90)


if __name__ == "__main__":
    main()
