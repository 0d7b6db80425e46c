import subprocess
import sys

import numba
import pytest

from stagewatch.pipeline.common import compiling
from stagewatch.pipeline.jobs import precompile


@pytest.fixture
def started(monkeypatch):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(compiling, "cores", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1])
    return processes


def test_one_process_works_ahead_of_the_first_compiling_and_ends_with_the_job(started):
    with pytest.raises(KeyError), compiling.compiling_on_two_cores():
        assert numba.njit(lambda x: x + 1)(1) + numba.njit(lambda x: x + 2)(1) == 5
        (process,) = started
        assert process.args[-1] == precompile.__name__
        raise KeyError
    assert process.returncode is not None


def test_no_process_is_started_when_all_is_compiled(started):
    add = numba.njit(lambda x: x + 1)
    add(1)
    with compiling.compiling_on_two_cores():
        assert add(2) == 3
    assert not started


def test_precompiling_reaches_the_scan_the_diagnosis_and_the_fleet():
    kernels = {"signatures._scan", "screen._screen", "isolation._best_onsets", "gate.admit_regular"}
    script = (
        "from stagewatch.pipeline.jobs.precompile import *; compile_monitor()\n"
        "from stagewatch.charts.models import signatures; from stagewatch.charts.diagnosis import isolation\n"
        "from stagewatch.transforms.alignment import gate; from stagewatch.charts.screening import screen\n"
        f"assert all(kernel.signatures for kernel in ({', '.join(kernels)}))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_second_process_reaches_the_diagnosis_without_compiling_what_the_first_begins_with():
    script = (
        "from stagewatch.pipeline.jobs.precompile import *; compile_late_kernels()\n"
        "from stagewatch.charts.diagnosis import isolation\n"
        "assert isolation._best_onsets.signatures and not (cascade._residuals.signatures or screen._screen.signatures)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
