"""What tests share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
COMMAND = str(Path(sys.executable).with_name("stagewatch"))


def require(present, reason):
    """Skip where something optional is absent, but fail in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def shared_data(name):
    from public import DATA  # in benchmarks/, which only pytest puts on the path

    require((DATA / name).exists(), f"there is no {DATA / name}; see docs/benchmarks.md#data")
    return DATA / name


def stagewatch(*args, status=0, **options):
    """Run the installed command, and check its exit status."""
    done = subprocess.run([COMMAND, *map(str, args)], capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    return done
