import ast
import graphlib
import re
from pathlib import Path

import schedule

ROOT = Path(__file__).parents[1]


def imported_parts(path):
    """The top-level parts of the package that a file imports from."""
    depth = len(path.relative_to(ROOT / "jpos").parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module] if node.module else [name.name for name in node.names]
            yield from (name.split(".")[0] for name in names)


def test_imports_follow_the_documented_order():
    page = (ROOT / "docs" / "architecture.md").read_text()
    cells = re.findall(r"^\| (`.*?) \|", page.split("\n## ")[0], flags=re.M)
    order = re.findall(r"`(\w+)/?`", " ".join(cells))
    for path in (ROOT / "jpos").rglob("*.py"):
        part = path.relative_to(ROOT / "jpos").parts[0].removesuffix(".py")
        if not part.startswith("__"):
            assert set(imported_parts(path)) <= set(order[: order.index(part) + 1]), path


def test_the_newest_jax_sees_every_folder_of_tests():
    listed = [schedule.TESTS / name for name in schedule.READ_TRACES + schedule.SAMPLE]
    assert all(path.exists() for path in listed)
    folders = {path.parent for path in schedule.TESTS.rglob("test_*.py")}
    assert {path.parent for path in listed} == folders


def test_only_the_plan_reads_the_analysis():
    readers = {
        path.relative_to(ROOT / "jpos").parts[0]
        for path in (ROOT / "jpos").rglob("*.py")
        if "_analysis" in imported_parts(path)
    }
    assert readers == {"_plan"}


def test_no_module_imports_itself_by_way_of_others():
    def imports(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(
                    *(node.module or "").split(".")
                )
                yield base.with_suffix(".py")
                yield from (base / f"{name.name}.py" for name in node.names)

    graph = {path: set(imports(path)) for path in (ROOT / "jpos").rglob("*.py")}
    # This raises for a cycle.
    assert set(graphlib.TopologicalSorter(graph).static_order()) > set(graph)
