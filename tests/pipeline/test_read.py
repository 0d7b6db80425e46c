import json

import numpy as np
import pyarrow.parquet as pq
import pytest

from stagewatch.charts import InputError
from stagewatch.pipeline.commands.read import read
from stagewatch.pipeline.plant_file.draft import draft_plant_file
from support.archives import save

PLANT = """
plant: p
period: 1min
stages:
  - {name: a, sensors: [FLOW, {name: SET, on_change: true}, {name: TOTAL, kind: counter}]}
"""
ROWS = [
    "time,FLOW,SET,TOTAL",
    "2026-01-13 08:00:00,1.5,7,100",
    "2026-01-13 08:01:00,Bad Input,,110",
    "2026-01-13 08:03:00,3.5,8,130",
]


def test_read_writes_the_steps_with_holds_applied_and_says_what_it_left_out(tmp_path, capsys):
    read(str(save(tmp_path, [PLANT], "plant.yaml")), [str(save(tmp_path, ROWS))], out=str(tmp_path / "out"))
    steps = pq.read_table(tmp_path / "out" / "steps.parquet")
    assert steps.column_names == ["time", "line", "FLOW", "SET", "TOTAL"]
    assert [time.isoformat() for time in steps["time"].to_pylist()] == [
        f"2026-01-13T08:0{minute}:00+00:00" for minute in range(4)
    ]
    np.testing.assert_array_equal(steps["FLOW"], [1.5, np.nan, np.nan, 3.5])
    np.testing.assert_array_equal(steps["SET"], [7, 7, 7, 8])
    np.testing.assert_array_equal(steps["TOTAL"], [100, 110, np.nan, 130])
    reject = json.loads((tmp_path / "out" / "rejects.jsonl").read_text())
    assert (reject["row"], reject["column"], reject["text"]) == (3, "FLOW", "Bad Input")
    assert "Wrote 4 steps of 1min" in capsys.readouterr().out


def test_a_refused_archive_leaves_no_file(tmp_path):
    export = save(tmp_path, [ROWS[0].replace("FLOW", "OTHER"), *ROWS[1:]])
    with pytest.raises(InputError, match="FLOW"):
        read(str(save(tmp_path, [PLANT], "plant.yaml")), [str(export)], out=str(tmp_path / "out"))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("states: [Running, Cleaning]", ["Running", "Running", None, "Cleaning", "Flushing"]),
        ("states: [Running, Running.]", ["Running", "Running.", None, "cleaning", "Flushing"]),
        ("kind: state", ["Running", "Running.", None, "cleaning", "Flushing"]),
    ],
)
def test_states_are_written_as_words_and_a_full_stop_counts_only_where_the_plant_file_has_it(tmp_path, keys, words):
    plant = save(tmp_path, ["plant: p", "period: 1min", f"stages: {{name: a, sensors: [{{name: S, {keys}}}]}}"], "p")
    cells = ["Running", "Running.", "Bad Input", "cleaning", "Flushing"]
    export = save(tmp_path, ["time,S", *(f"2026-01-13 08:0{n},{cell}" for n, cell in enumerate(cells))])
    read(str(plant), [str(export)], out=str(tmp_path / "out"))
    assert pq.read_table(tmp_path / "out" / "steps.parquet")["S"].to_pylist() == words


def test_init_takes_a_state_with_a_stray_full_stop_for_the_same(tmp_path):
    cells = ["Running"] * 20 + ["Running."] + ["Stopped"] * 9 + ["Running"] * 5
    export = save(tmp_path, ["time,a,S", *(f"2026-01-13 08:{n:02},{n / 7},{cell}" for n, cell in enumerate(cells))])
    assert "states: [Running, Stopped]" in draft_plant_file([str(export)])[0]
