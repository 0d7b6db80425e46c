"""Imports run one way: pipeline, then transforms, then charts."""

import ast
import subprocess
import sys

import pytest

from support import ROOT

FORBIDDEN = {
    "charts": ("stagewatch.transforms", "stagewatch.pipeline", "apache_beam", "kafka", "pyarrow", "pathlib", "time"),
    "transforms": ("stagewatch.pipeline", "typer", "rich"),
    "pipeline": (),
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


def test_the_command_line_starts_without_the_heavy_libraries():
    script = "import sys, stagewatch.pipeline.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"apache_beam", "numba", "numpy", "pyarrow", "scipy"} & set(loaded)


@pytest.mark.parametrize("package", ["stagewatch.charts", "stagewatch.transforms"])
def test_every_public_name_resolves_and_is_in_the_manual(package):
    module = __import__(package, fromlist=["__all__"])
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for name in module.__all__:
        assert getattr(module, name).__name__ == name
        assert f"`{name}" in manual, name
