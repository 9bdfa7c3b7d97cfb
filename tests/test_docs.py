import re
from pathlib import Path

import pytest

import jpos

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (code := "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page):
    exec(compile(EXAMPLES[page], page, "exec"), {"__name__": "example"})


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: jpos\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(jpos.__all__)
