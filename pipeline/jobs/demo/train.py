"""The demo's plant: its file, its sensors' levels, and a run with one fault of each kind."""

from importlib.resources import files

import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import Duration, parse_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.examples import Example
from stagewatch.charts.models.simulation import simulate_blocks
from stagewatch.charts.monitor.learning import learn
from stagewatch.pipeline.jobs.simulate.faults import parse_faults

FITTING = "Fitting the model to normal running. The first run after an install compiles for a minute or so."
START = parse_instant("2026-03-02T06:00:00Z")
HISTORY = Duration.parse("3d")
RUN = Duration.parse("1d")
FAULTS = (
    "process_shift CO2_OUT at 1h for 30min size 4",
    "sensor_bias H2O_OUT at 150min for 30min size 8",
    "spike MR_POWER at 4h size 12",
    "drift CHILLER_T at 5h for 30min size 10",
    "variance MR_FLOW at 7h for 30min size 3",
    "stuck BED_T at 510min for 45min",
    "silent end-flash at 630min for 20min",
    "wear BED_DP at 14h for 10h size 12",
)
# The first of them has happened before, at another size, and was given a name.
EARLIER = "process_shift CO2_OUT at 1h for 30min size 6"
KNOWN = Example(DEFAULT_LINE, "2026-02-17T07:00:00Z", "Amine foaming", "dose antifoam at the absorber")
# Each sensor's usual level, and the standard deviation of its noise.
LEVELS = {
    "AMBIENT_T": (27, 0.15),
    "CO2_OUT": (24, 0.8),
    "AMINE_FLOW": (410, 2.5),
    "ABSORBER_T": (46, 0.2),
    "H2O_OUT": (0.35, 0.015),
    "BED_DP": (38, 0.3),
    "BED_T": (23, 0.15),
    "CHILLER_T": (-34, 0.12),
    "PROPANE_P": (1.25, 0.008),
    "SCRUB_LEVEL": (52, 0.6),
    "MCHE_T": (-148, 0.15),
    "MR_FLOW": (1180, 5),
    "MR_POWER": (82, 0.3),
    "LNG_T": (-161, 0.08),
    "LNG_FLOW": (560, 2.5),
    "FLASH_P": (122, 0.5),
}


def plant_text() -> str:
    return files("stagewatch.configs").joinpath("lng-train.yaml").read_text(encoding="utf-8")


def taught(model: PlantModel) -> PlantModel:
    """The model after `stagewatch learn` on the two hours around the `EARLIER` fault."""
    layout, period = model.layout, model.layout.period_ms
    count = Duration.parse("2h") // period
    (fault,) = parse_faults([EARLIER], layout, count, [DEFAULT_LINE])[DEFAULT_LINE]
    steps = parse_instant(KNOWN.seen) // period - fault.start + np.arange(count)
    values = np.concatenate([*simulate_blocks(layout, count, [fault], 0, LEVELS)])
    examples = learn(model, [Steps(DEFAULT_LINE, steps, values)], [(KNOWN, steps[fault.start + fault.steps] * period)])
    return model.knowing(model.known.adding(filter(None, examples)))
