"""Equipment whose history is awkward: normal running stays quiet, and a later fault is named in time."""

from typing import NamedTuple

import numpy as np
import pytest

from stagewatch.charts import Layout, Sensor, Stage
from support.plants import fitted, names, step, watch
from support.signals import Signals, lagged, unit


class Case(NamedTuple):
    """The history ends at `split`. `sensor` goes wrong at `onset`, and must be named `within` so many steps."""

    layout: Layout
    values: np.ndarray
    split: int
    sensor: str
    onset: int
    within: int


def pump(vibration, heat):
    s = Signals(5200)
    load = 100 + s.swing(0.97, 10)
    columns = {
        "vibration": 1.8 + 0.003 * load + s.swing(0.5, 0.08) + vibration(s),
        "heat": 50 + 0.1 * load + s.swing(0.5, 0.3) + heat(s),
    }
    return unit(columns | {"load": load}, ["load"])


def creep_after_a_replaced_transmitter():
    plant = pump(lambda s: 0, lambda s: 2.5 * (s.t >= 2000) + np.maximum(s.t - 4400, 0) / 400)
    return Case(*plant, 4000, "heat", 4400, 500)


def the_same_wear_again():
    plant = pump(lambda s: (s.during(1000, 1440) * (s.t - 1000) + np.maximum(s.t - 4400, 0)) / 720, lambda s: 0)
    return Case(*plant, 4000, "vibration", 4400, 360)


def a_counter_that_blinks_runs_faster():
    s = Signals(8000)
    total = 52_000 + np.cumsum((2 + s.swing(0.8, 0.05)) * (1 + 0.3 * (s.t >= 7800)))
    total[[700, 2900, 4100, 6300, 7000]] = 0
    layout = Layout("meter", 1000, (Stage("meter", (Sensor("energy", kind="counter"), Sensor("flow"))),))
    return Case(layout, np.c_[total, 20 + s.swing(0.9, 0.3)], 6000, "energy", 7800, 10)


def feed_is_lost_in_a_pause_of_aeration():
    s = Signals(7000)
    air, feed = (s.t % 24 < 12) * 1.0, (500 + s.swing(0.8, 5)) * (1 - 0.2 * s.during(6976, 8))
    columns = {"air": air * (900 + s.noise(15)), "ammonium": 4 - 3 * lagged(air, 1.5) + s.noise(0.1), "feed": feed}
    return Case(*unit(columns), 6000, "feed", 6976, 8)


def the_standby_pump_draws_more():
    s = Signals(11_500)
    first, flow = (s.t // 1500 % 2 == 0) * 1.0, 60 + s.swing(0.95, 3)
    duty, standby = (share * (10 + 0.2 * flow + s.noise(0.15)) for share in (first, 1 - first))
    columns = {"flow": flow + s.noise(0.3), "duty": duty, "standby": standby * (1 + 0.1 * (s.t >= 11_300))}
    return Case(*unit(columns), 8000, "standby", 11_300, 10)


def turbine(s, loss):
    wind = np.abs(8 + s.swing(0.95, 2.5))
    return wind, 2000 / (1 + np.exp(-0.8 * (wind - 8.5))) * (1 - loss * (s.t >= 8700)) * (1 + s.noise(0.02))


def a_curtailed_turbine_loses_power():
    s = Signals(9000)
    (wind, curve), limit = turbine(s, 0.15), np.where(s.t % 450 < 40, 400 + 400 * (s.t // 450 % 3), 2000)
    columns = {"power": np.minimum(curve, limit) + s.noise(3), "wind": wind, "limit": limit}
    return Case(*unit(columns, ["wind", "limit"]), 7000, "power", 8700, 100)


def a_turbine_whose_wind_is_no_input_loses_power():
    s = Signals(9000)
    wind, curve = turbine(s, 0.1)
    speed, pitch = np.clip(1.5 * wind, 6, 16) + s.noise(0.1), 3 * np.maximum(wind - 11, 0) + s.noise(0.1)
    columns = {"power": curve + s.noise(3), "wind": wind + s.noise(0.05), "speed": speed, "pitch": pitch}
    return Case(*unit(columns), 7000, "power", 8700, 100)


@pytest.mark.parametrize(
    "build",
    [
        creep_after_a_replaced_transmitter,
        the_same_wear_again,
        a_counter_that_blinks_runs_faster,
        feed_is_lost_in_a_pause_of_aeration,
        the_standby_pump_draws_more,
        a_curtailed_turbine_loses_power,
        a_turbine_whose_wind_is_no_input_loses_power,
    ],
)
def test_the_first_alarm_is_the_fault(build):
    case = build()
    first = watch(case.values[case.split :], fitted(case.values[: case.split], case.layout, 100_000)).alarms[0]
    assert 0 <= case.split + step(first.time) - case.onset <= case.within
    assert names(first.variables)[0] == case.sensor
