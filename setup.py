"""Installs the code folders under `stagewatch.`, since a Beam user's own job is often called `pipeline.py`."""

from setuptools import find_packages, setup

FOLDERS = ("charts", "transforms", "pipeline")

setup(
    package_dir={f"stagewatch.{folder}": folder for folder in (*FOLDERS, "configs")},
    packages=[
        "stagewatch.configs",
        *(f"stagewatch.{name}" for name in find_packages(include=[f"{folder}*" for folder in FOLDERS])),
    ],
    package_data={"": ["py.typed", "*.yaml", "*.json", "*.html", "*.css", "*.js"]},
)
