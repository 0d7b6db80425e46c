"""Installs the code folders under `stagewatch.`, since a Beam user's own job is often called `pipeline.py`."""

from setuptools import find_packages, setup

FOLDERS = ("charts", "transforms", "pipeline")
TOP = "pipeline/top"  # holds `stagewatch/__init__.py`

setup(
    package_dir={"stagewatch": TOP} | {f"stagewatch.{folder}": folder for folder in (*FOLDERS, "configs")},
    packages=[
        "stagewatch",
        "stagewatch.configs",
        *(
            f"stagewatch.{name}"
            for name in find_packages(include=[f"{folder}*" for folder in FOLDERS], exclude=[TOP.replace("/", ".")])
        ),
    ],
    package_data={"": ["py.typed", "*.pyi", "*.yaml", "*.json", "*.html", "*.css", "*.js", "*.java"]},
)
