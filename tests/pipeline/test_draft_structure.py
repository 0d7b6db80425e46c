"""What `init` makes of a plant's flow, its areas and its stops."""

import numpy as np
import pytest
from scipy.signal import lfilter

from stagewatch.pipeline.plant_file.areas import areas
from stagewatch.pipeline.plant_file.draft import draft_plant_file
from stagewatch.pipeline.plant_file.load import parse_plant
from support.signals import Signals, export, lagged


def drafted(tmp_path, columns):
    text = draft_plant_file([export(tmp_path / "history.csv", columns)])[0]
    return parse_plant(text, "draft").layout, text


def test_a_cascade_is_put_in_order_with_its_delays(tmp_path):
    s, columns, upstream = Signals(4000), {}, np.zeros((2, 4000))
    for tags, delay in (("ex", 0), ("ay", 25), ("cb", 7)):
        noise = s.noise(0.6) + np.array([s.noise(0.8), s.noise(0.8)])
        upstream = lfilter([1], [1, -0.5], noise + 0.5 * np.roll(upstream, delay, axis=1))
        columns |= {f"tag_{tag}": values for tag, values in zip(tags, upstream, strict=True)}
    layout, text = drafted(tmp_path, dict(sorted(columns.items())))
    found = [("".join(sensor.name[-1] for sensor in stage.sensors), stage.delay_steps) for stage in layout.stages]
    assert found == [("ex", 0), ("ay", 25), ("bc", 7)]
    assert [stage.after for stage in layout.stages] == [(), ("stage-1",), ("stage-2",)] and "# sure: " in text


def test_no_flow_is_invented_under_feedback(tmp_path):
    values = np.random.default_rng(0).standard_normal((4000, 3))
    for t in range(5, len(values)):
        values[t] += 0.6 * np.roll(values[t - 5], 1)
    assert len(drafted(tmp_path, dict(zip("abc", values.T, strict=True)))[0].stages) == 1


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("0{}TI0{}.PV", "unit-01"), ("Site/Unit{}/Pump/P{}", "Unit1"), ("Line{}_Speed{}", "Line1"), ("XMEAS_{}{}", None)],
)
def test_areas_are_read_from_names(pattern, expected):
    found = areas([pattern.format(area, tag) for area in (1, 2) for tag in range(4)])
    assert found == (expected and [expected] * 4 + [expected.replace("1", "2")] * 4)


def test_a_tag_that_explains_others_is_proposed_as_an_input_and_stays_watched(tmp_path):
    s = Signals(2000)
    driver = 50 + s.swing(0.9, 3)
    layout, text = drafted(tmp_path, {name: driver + s.noise(2) for name in "abcd"} | {"q": driver})
    assert "#   - q  # it explains most of the movement of 4 other tags" in text
    assert len(layout.sensors) == 5 and not layout.inputs


def test_areas_that_stop_by_themselves_each_get_their_own_gauge(tmp_path):
    s, columns = Signals(3000), {}
    for area, stopped in (("U1", s.during(500, 100)), ("U2", s.during(2000, 150))):
        columns |= {f"{area}/{tag}": np.where(stopped, 0, 50 + s.swing(0.5, 1)) for tag in ("flow", "amps", "head")}
    layout = drafted(tmp_path, columns)[0]
    assert layout.running_when is None
    assert [stage.running_when.sensor[:2] for stage in layout.stages] == ["U1", "U2"]


def aeration(s):
    air = (s.t % 24 < 12) * 1.0
    return {"air": air * (900 + s.noise(15)), "oxygen": 2 * lagged(air, 2), "ammonium": 4 - 3 * lagged(air, 2)}


def sunshine(s):
    sun = np.maximum(np.sign(np.sin(s.t / 40)), 0)
    return {"sun": sun * (600 + s.noise(30)), "room": 20 + 3 * lagged(sun, 5) + s.noise(0.1)}


def standby(s):
    first = (s.t % 1000 > 100) * 1.0
    heat = {f"heat{k}": 20 + 30 * lagged(first, 3) + s.noise(0.3) for k in range(3)}
    return {"a": first * (20 + s.noise(0.2)), "b": (1 - first) * (20 + s.noise(0.2))} | heat


@pytest.mark.parametrize("equipment", [aeration, sunshine, standby])
def test_a_plant_that_goes_on_running_is_not_drafted_as_stopped(tmp_path, equipment):
    s = Signals(3000)
    assert drafted(tmp_path, equipment(s) | {"feed": 500 + s.swing(0.8, 5)})[0].running_when is None


def test_of_equal_gauges_a_switch_is_taken(tmp_path):
    s = Signals(3000)
    on = 1.0 - s.during(500, 100)
    columns = {"suction": on * (2.4 + s.noise(0.01)), "flow": on * (50 + s.noise(1)), "amps": on * (9 + s.noise(0.1))}
    assert drafted(tmp_path, columns | {"switch": on})[0].running_when.sensor == "switch"
