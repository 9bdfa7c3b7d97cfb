import ast
import graphlib
import re
from pathlib import Path

import schedule

ROOT = Path(__file__).parents[1]


PACKAGE = ROOT / "jpos"


def imports(path):
    """The files of the package that a file imports from."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1] if node.level else ROOT
            base = base.joinpath(*(node.module or "").split("."))
            for module in (base, *(base / name.name for name in node.names)):
                yield from filter(Path.exists, [module.with_suffix(".py")])


IMPORTS = {path: set(imports(path)) for path in PACKAGE.rglob("*.py")}


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_imports_follow_the_documented_order():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page.split("\n## ")[1], flags=re.M)
    order = re.findall(r"`(\w+)/?`", " ".join(cells))
    for path, imported in IMPORTS.items():
        if not (part := part_of(path)).startswith("__"):
            assert set(map(part_of, imported)) <= set(order[: order.index(part) + 1]), path


def test_the_newest_jax_sees_every_folder_of_tests():
    listed = [schedule.TESTS / name for name in schedule.READ_TRACES + schedule.SAMPLE]
    assert all(path.exists() for path in listed)
    folders = {path.parent for path in schedule.TESTS.rglob("test_*.py")}
    assert {path.parent for path in listed} == folders


def test_only_the_plan_reads_the_structure_of_a_trace():
    structure = PACKAGE / "_trace" / "structure"
    readers = {
        path.parent
        for path, imported in IMPORTS.items()
        if any(module.parent == structure for module in imported)
    }
    assert readers == {structure, PACKAGE / "_run" / "plan"}


def test_no_module_imports_itself_by_way_of_others():
    # This raises for a cycle.
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)
