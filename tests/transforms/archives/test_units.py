"""Readings in other units than their sensor's."""

import numpy as np
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.pipeline.plant_file.draft import draft_plant_file
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.settings import ArchiveSettings
from support.archives import save

WAYS = {
    "in the name": ["time,P [{unit}]", "{day},{value}"],
    "in a row": ["time,P", "unit,{unit}", "{day},{value}"],
    "in a column": ["time,P,Unit", "{day},{value},{unit}"],
    "in the cell": ["time,P", "{day},{value} {unit}"],
    "beside a tag": ["time,tag,value,unit", "{day},P,{value},{unit}"],
}


def readings(folder, sensor, *files, way="in the name"):
    for day, (value, unit) in enumerate(files, start=1):
        save(folder, [row.format(day=f"2026-01-0{day}", value=value, unit=unit) for row in WAYS[way]], f"{day}.csv")
    layout = Layout("p", 86_400_000, (Stage("s", (sensor,)),))
    return np.concatenate([block.values[:, 0] for block in Archive([folder], layout, ArchiveSettings()).blocks()])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("unit", "values"), [("", [300, 400]), ("kW", [0.3, 0.4]), ("load", [300, 400])])
def test_files_are_read_in_the_sensors_unit_or_else_in_the_first(tmp_path, way, unit, values):
    found = readings(tmp_path, Sensor("P", unit=unit), (300, "W"), (0.4, "kW"), way=way)
    np.testing.assert_allclose(found, values)


@pytest.mark.parametrize(
    ("unit", "wanted", "value"),
    [
        ("°F", "deg C", 100 / 1.8 - 32 / 1.8),
        ("℃", "C", 100),
        ("m³/h", "l/min", 100_000 / 60),
        ("m3/h", "m³/h", 100),
        ("psig", "bar", 6.894757),
        ("rpm", "Hz", 100 / 60),
        ("KW", "MW", 0.1),
        ("kWh", "MJ", 360),
        ("PV", "V", 100),
        ("top", "°C", 100),
        ("9^9^9", "m", 100),
    ],
)
def test_units_are_known_as_plants_spell_them(tmp_path, unit, wanted, value):
    np.testing.assert_allclose(readings(tmp_path, Sensor("P", unit=wanted), (100, unit)), [value], 1e-6)


@pytest.mark.parametrize(("wanted", "units"), [("kW", ["kWh"]), ("", ["kW", "kWh"]), ("", ["Nm³/h", "scfm"])])
def test_units_that_cannot_be_converted_are_refused(tmp_path, wanted, units):
    with pytest.raises(InputError, match=f"csv: 'P' is in '{units[-1]}' here"):
        readings(tmp_path, Sensor("P", unit=wanted), *((1, unit) for unit in units))


def test_init_drafts_one_sensor_for_a_column_whose_unit_changes(tmp_path):
    np.testing.assert_allclose(readings(tmp_path, Sensor("P [W]"), (300, "W"), (0.4, "kW")), [300, 400])
    assert [(tag.name, tag.unit) for tag in draft_plant_file([str(tmp_path)])[1].sensors] == [("P [W]", "W")]
