"""Files that a cluster's machines share, and how much memory it takes to open one."""

import pickle
import resource
import subprocess
import sys

import numpy as np
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.pipeline.jobs.backtest.cluster import _load, _store
from stagewatch.transforms.engine.outputs import LineScores
from stagewatch.transforms.graph import arguments
from support.streaming import FIRST, large_model, model, readings


def test_a_model_that_stays_in_this_process_is_not_copied():
    held = arguments.by_reference(large_model())
    assert len(data := pickle.dumps(held)) < 1000 and pickle.loads(data) is held


def test_a_large_model_travels_as_its_path_and_must_still_be_the_same_on_the_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(arguments, "is_remote", lambda _: True)
    file, large = tmp_path / "plant.model", large_model()
    file.write_bytes(large.to_bytes())
    in_graph = pickle.dumps(arguments.as_model(file))
    arguments._by_path.clear()
    assert len(in_graph) < 1000
    assert pickle.loads(in_graph).to_bytes() == large.to_bytes()
    arguments._by_path.clear()
    file.write_bytes(model().to_bytes())
    with pytest.raises(InputError, match="the file now holds"):
        pickle.loads(in_graph)


def test_a_workers_results_come_back_whole_and_a_pickle_in_their_place_is_refused(tmp_path):
    file = tmp_path / "part"
    result = LineMonitor(model(), "a", evidence=True).update(FIRST + np.arange(200), readings(200))
    assert result.evidence.explanations
    _store(str(file), LineScores("a", result))
    np.testing.assert_equal(_load(str(file), LineScores), LineScores("a", result))
    file.write_bytes(pickle.dumps(LineScores("a", result)))
    with pytest.raises(InputError, match="not a worker's result"):
        _load(str(file), LineScores)


def test_reading_a_small_file_sets_little_memory_aside_whatever_its_limit():
    script = "from stagewatch.transforms.core.storage import read_bounded as r; import sys; r(sys.argv[1], 8 << 30, '')"
    limit = (1 << 30, 1 << 30)
    command = [sys.executable, "-c", script, __file__]
    assert subprocess.run(command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit)).returncode == 0
