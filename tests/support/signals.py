"""Signals from which tests build a piece of equipment, and a plant of one stage around it."""

import numpy as np
from scipy.signal import lfilter

from stagewatch.charts import Layout, Sensor, Stage
from stagewatch.charts.core.times import format_instant


class Signals:
    def __init__(self, steps, seed=0):
        self.random, self.t = np.random.default_rng(seed), np.arange(steps)

    def noise(self, deviation):
        return self.random.normal(0, deviation, len(self.t))

    def swing(self, memory, deviation):
        return lfilter([1], [1, -memory], self.noise(deviation * np.sqrt(1 - memory**2)))

    def during(self, start, steps):
        return (self.t >= start) & (self.t < start + steps)


def lagged(values, steps):
    return values[0] + lfilter([1 / steps], [1, 1 / steps - 1], values - values[0])


def unit(columns, inputs=()):
    """The layout and the readings, for a dict of columns whose `inputs` come last."""
    sensors = tuple(Sensor(name) for name in columns if name not in inputs)
    layout = Layout("unit", 1000, (Stage("unit", sensors),), tuple(map(Sensor, inputs)))
    return layout, np.column_stack(list(columns.values()))


def export(path, columns):
    """A CSV file with a row a second."""
    rows = enumerate(np.column_stack(list(columns.values())).round(4).tolist())
    lines = (",".join([format_instant(1_767_225_600_000 + 1000 * t), *map(str, row)]) for t, row in rows)
    path.write_text("\n".join([",".join(["time", *columns]), *lines]))
    return str(path)


WORN_PLANT = """
plant: pump
period: 1s
inputs: [LOAD]
stages:
  - {name: pump, sensors: [{name: AMPS, unit: A}, {name: VIBRATION, unit: mm/s}]}
  - {name: cooler, sensors: [HEAT]}
"""


def worn_history():
    """VIBRATION creeps up by 2 from step 1,000 to 2,440, and AMPS is upset at step 3,500."""
    s = Signals(4000)
    load, wear = 100 + s.swing(0.97, 10), s.during(1000, 1440) * (s.t - 1000) / 720
    amps, heat = 40 + 0.3 * load + s.noise(0.3) + 4 * s.during(3500, 40), 50 + 0.1 * load + s.swing(0.5, 0.3)
    return {"AMPS": amps, "VIBRATION": 2 + s.swing(0.5, 0.08) + wear, "HEAT": heat, "LOAD": load}
