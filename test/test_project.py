"""The layering of the package, and the manual's links and reference pages."""

import ast
import re
import runpy
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# A module may import from its own package and from earlier rows only.
LAYERS = (
    {"errors", "geometry"},
    {"core"},
    {"cloud"},
    {"ins"},
    {"lidar", "stereo"},
    {"fusion"},
    {"mapping"},
    {"survey"},
    {"settings"},
    {"calibration"},
    {"formats"},
    {"inspection", "simulation"},
    {"evaluation"},
    {"results"},
    {"offline"},
    {"jobs"},
    {"nodes"},
    {"cli"},
    {"__main__"},
)
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
ROS = re.compile(r"rclpy|launch|launch_ros|\w+_(msgs|srvs|interfaces)")


def imports(tree):
    """Every name that is imported, also late or for type checking alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way_and_only_the_nodes_know_ros():
    wrong = []
    for path in sorted((ROOT / "msnav").rglob("*.py")):
        own = path.relative_to(ROOT / "msnav").parts[0].removesuffix(".py")
        for module in imports(ast.parse(path.read_text())):
            top, other, *_ = [*module.split("."), ""]
            upward = top == "msnav" and other not in (own, "__version__") and RANK[other] >= RANK[own]
            if upward or (ROS.fullmatch(top) and own != "nodes"):
                wrong.append(f"{path.relative_to(ROOT)} imports {module}")
    assert not wrong, "\n".join(wrong)


def test_no_modules_import_each_other_in_a_circle():
    files = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "msnav").rglob("*.py")}
    graph = {
        name: {n if n in files else n.rpartition(".")[0] for n in imports(ast.parse(path.read_text()))}
        for name, path in files.items()
    }
    order = list(TopologicalSorter(graph).static_order())  # raises CycleError
    assert order.index("msnav.settings") < order.index("msnav.offline")


def test_help_loads_no_heavy_library():
    code = (
        "import sys, msnav.cli.main as m; m.build_app(); print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "typer" in loaded
    assert not {"numpy", "numba", "scipy", "matplotlib", "pydantic", "cv2", "rclpy"} & set(loaded)


def test_the_reference_pages_are_up_to_date():
    for file, make in runpy.run_path(str(ROOT / "scripts/write_reference.py"))["PAGES"].items():
        assert (ROOT / "docs" / file).read_text() == make(), "run scripts/write_reference.py"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text()
