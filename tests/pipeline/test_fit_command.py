"""The period that `fit` learns from, and what it and `check` say of a history."""

import numpy as np
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.sensitivity import SOON, smallest_step
from stagewatch.charts.models.simulation import simulate
from stagewatch.pipeline.jobs.check.grades import grade_archive
from stagewatch.pipeline.jobs.fit import run_fit
from stagewatch.pipeline.plant_file.load import parse_plant
from stagewatch.transforms.graph.arguments import read_model
from support.plants import LAYOUT, plain_model, watch
from support.signals import WORN_PLANT, export, worn_history

PLANT = parse_plant(WORN_PLANT + "archive: {timezone: Europe/Oslo}", "plant.yaml")


@pytest.fixture
def data(tmp_path):
    return [export(tmp_path / "history.csv", worn_history())]


def test_the_period_is_in_the_archive_s_zone_and_includes_its_ends(tmp_path, data):
    run_fit(PLANT, data, str(tmp_path / "m"), "2026-01-01 01:45", "2026-01-01T00:55Z")
    summary = read_model(str(tmp_path / "m")).for_line("main").summary
    assert (summary.start, summary.end) == ("2026-01-01T00:45:00Z", "2026-01-01T00:55:00Z")


@pytest.mark.parametrize(
    ("start", "end", "cause"),
    [("May", None, "--from: "), ("2026-02-01", "2026-01-01", "--to is before"), ("2027-01-01", None, "between --from")],
)
def test_a_bad_period_is_refused_and_leaves_no_file(tmp_path, data, start, end, cause):
    with pytest.raises(InputError, match=cause):
        run_fit(PLANT, data, str(tmp_path / "m"), start, end, str(tmp_path / "fit.html"))
    assert [path.name for path in tmp_path.iterdir()] == ["history.csv"]


def test_check_does_not_call_a_history_with_wear_and_an_upset_good(data):
    grades = {sensor.name: list(sensor.findings) for sensor in grade_archive(PLANT, data).sensors}
    assert grades == {"AMPS": ["upsets"], "VIBRATION": ["wear"], "HEAT": [], "LOAD": []}


def test_the_smallest_step_is_where_faults_begin_to_be_found():
    model, found = plain_model(), {0.5: [], 1: [], 1.6: []}
    for j, size in enumerate(smallest_step(model.for_line("main"))):
        for seed in range(5):
            for factor, outcomes in found.items():
                values = simulate(LAYOUT, 200 + SOON, seed=10 * j + seed)
                values[200:, j] += factor * size
                outcomes.append(watch(values, model).signal[200:].any())
    low, middle, high = map(np.mean, found.values())
    assert low < 0.2 and 0.35 < middle < 0.85 and high > 0.9
