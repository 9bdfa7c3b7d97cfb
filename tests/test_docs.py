import re
from pathlib import Path

import pytest

import jpos
from jpos._io.cli.main import main
from jpos._io.cli.model import BUILT_IN

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (code := "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)))
}


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
@pytest.mark.long_running
def test_examples_run(page):
    exec(compile(EXAMPLES[page], page, "exec"), {"__name__": "example"})


def test_the_reference_lists_every_public_name():
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    listed = re.findall(r"`(\w+)", " ".join(cells))
    assert sorted(listed) == sorted(jpos.__all__)


def test_the_manual_shows_what_init_prints_and_lists_every_model(capsys):
    page = (ROOT / "docs/files.md").read_text("utf-8")
    assert main(["init"]) == 0
    assert f"```toml\n{capsys.readouterr().out}```" in page
    assert all(f"`{name}`" in page for name in BUILT_IN)
