"""Imports run one way: pipeline, then transforms, then charts, and likewise between the folders inside each."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from support import ROOT

FORBIDDEN = {
    "charts": ("stagewatch.transforms", "stagewatch.pipeline", "apache_beam", "kafka", "pyarrow", "pathlib", "time"),
    "transforms": ("stagewatch.pipeline", "typer", "rich"),
    "pipeline": (),
}

# Each folder may import only those before it.
ORDER = {
    "charts": (
        "core",
        "models",
        "design",
        "catalogue",
        "screening",
        "known",
        "fitted",
        "diagnosis",
        "monitor",
        "fitting",
    ),
    "transforms": ("core", "messages", "archives", "alignment", "engine", "graph", "kafka", "embedded", "cluster"),
    "pipeline": ("common", "plant_file", "results", "cases", "web", "report", "jobs", "commands", "cli"),
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_a_folder_imports_only_those_below_it_and_by_their_full_names(folder):
    banned = tuple(f"{name}." for name in (*FORBIDDEN[folder], *FORBIDDEN, ""))
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    assert [(path.name, name) for path in files for name in imported(path) if f"{name}.".startswith(banned)] == []


@pytest.mark.parametrize("top", ORDER)
def test_the_folders_inside_import_only_those_before_them(top):
    order, wrong = ORDER[top], []
    for path in (ROOT / top).rglob("*.py"):
        folder = path.relative_to(ROOT / top).parts[0].removesuffix(".py")
        if folder not in ("__init__", "top"):
            later = tuple(f"stagewatch.{top}.{name}." for name in order[order.index(folder) + 1 :])
            wrong += [(path.name, name) for name in imported(path) if f"{name}.".startswith(later)]
    assert wrong == []


def test_the_command_line_starts_without_the_heavy_libraries():
    script = "import sys, stagewatch.pipeline.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"apache_beam", "numba", "numpy", "pyarrow", "scipy"} & set(loaded)


@pytest.mark.parametrize("package", ["stagewatch", "stagewatch.charts", "stagewatch.transforms", "stagewatch.pipeline"])
def test_every_public_name_resolves_and_is_in_the_manual(package):
    module = __import__(package, fromlist=["__all__"])
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert module.__all__ and Path(module.__file__).with_name("py.typed").exists()
    for name in module.__all__:
        assert getattr(module, name).__name__ == name
        assert f"`{name}" in manual, name


def test_no_two_classes_that_other_modules_can_import_share_a_name():
    files = (path for folder in FORBIDDEN for path in (ROOT / folder).rglob("*.py"))
    nodes = (node for path in files for node in ast.parse(path.read_text()).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef) and node.name[0] != "_")
    assert [name for name, count in names.items() if count > 1] == []
