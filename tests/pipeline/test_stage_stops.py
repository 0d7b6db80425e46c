"""A site whose areas stop separately."""

import functools

import numpy as np
import pytest

from stagewatch.charts import LineMonitor
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.states import state_code
from stagewatch.charts.monitor.pool import MonitorPool
from stagewatch.pipeline.plant_file.load import parse_plant
from stagewatch.pipeline.results.sentences import watched_sentence
from stagewatch.pipeline.results.summariser import Summariser
from stagewatch.transforms.archives.tally import Tally
from support.plants import episodes, fitted, names, step, watch
from support.signals import Signals, lagged

TEXT = """
plant: site
period: 1s
stages:
  - {name: mill, sensors: [feed, heat], running_when: {sensor: feed, above: 10, settle: 30s}}
  - {name: kiln, after: [], sensors: [fuel, draft], running_when: {sensor: burner, states: [Lit]}}
"""
LAYOUT = parse_plant(TEXT, "site.yaml").layout


def site(steps, mill_stops, kiln_stops, seed):
    s = Signals(steps, seed)
    mill, kiln = (1.0 - sum(s.during(*stop) for stop in stops) for stops in (mill_stops, kiln_stops))
    feed, fuel = mill * (50 + s.swing(0.8, 1)), 20 + s.swing(0.8, 1)
    columns = [feed, 20 + 40 * lagged(mill, 3) + s.noise(0.2), kiln * fuel, kiln * (2 * fuel + s.noise(0.2))]
    return np.column_stack([*columns, np.where(kiln, state_code("Lit"), state_code("Out"))])


@functools.cache
def model():
    return fitted(site(8000, [(1000, 400)], [(3000, 3000)], 0), LAYOUT)


def test_a_stopped_stage_raises_nothing_while_the_other_stays_watched():
    values = site(4000, [(500, 1500)], [(1800, 1000)], 1)
    result = watch(values, model())
    assert result.alarms == []
    assert np.flatnonzero(result.unwatched).tolist() == list(range(1800, 2030))
    summariser = Summariser(model(), None)
    summariser.add("main", result)
    assert watched_sentence(summariser.summary(Tally())) == "Watched 94.2% of the steps (mill 62%, kiln 75%)."
    values[1000:1050, 3] += 3
    values[2500:2550, 1] += 3
    found = [(step(episode[0].time), names(episode[0].variables)[0]) for episode in episodes(watch(values, model()))]
    assert found == [(1000, "draft"), (2500, "heat")]


def test_its_stops_teach_nothing_and_the_fit_says_how_long_they_are():
    line = model().for_line("main")
    assert line.usual.levels.scale[2:].min() < 0.25 and abs(line.usual.cascade.centre[2] - 20) < 0.2
    assert any("kiln for 62.5%, mill for 94.6%" in note for note in line.summary.notes)


def test_a_sensor_that_falls_silent_in_a_running_stage_is_still_reported():
    values = site(1500, [(100, 1400)], [(0, 0)], 1)
    values[500:, [1, 3]] = np.nan
    assert [names(episode[0].variables) for episode in episodes(watch(values, model()), "data")] == [["draft"]]


def test_lines_that_are_stepped_together_stop_as_they_would_alone():
    lines = [site(200, [(20 + 9 * k, 30)], [(90, 5 * k)], k) for k in range(5)]
    monitors, pool = [LineMonitor(model()) for _ in lines], MonitorPool()
    for t in range(200):
        pool.update(monitors, np.arange(6), np.full(5, t), np.array([values[t] for values in lines]))
    for monitor, values in zip(monitors, lines, strict=True):
        alone = LineMonitor(model())
        alone.update(np.arange(200), values)
        assert monitor.state() == alone.state()


def test_a_mistake_names_the_stage_s_line():
    with pytest.raises(InputError, match="line 5: running_when needs above"):
        parse_plant(TEXT.replace("above: 10, ", ""), "site.yaml")
