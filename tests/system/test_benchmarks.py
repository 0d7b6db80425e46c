"""Floors under the benchmarks' figures. An improvement passes; raise its floor once it has proved steady."""

import re

import pytest
from manual_tables import places_of, printed_tables

from support import shared_data

# The fewest found, the most healthy time in alarm in percent, and the most false episodes.
REAL_PLANTS = {
    "waterworks": (41, 2.5, 18),
    "flow-rig": (14, 10, 9),
    "well-events": (16, 11, 10),
    "wells": (56, 3, 14),
    "flotation": (12, 10, 14),
    "gas-turbine": (18, 4, 25),
}


def figures(benchmark):
    """{a row's first cell: {a column's heading: the numbers in that cell}} for each table."""
    found = []
    for table in printed_tables(benchmark):
        assert len(places_of(table)) == 1, f"the manual has no one place for\n{table}"
        (_, *headings), _, *rows = [[cell.strip() for cell in row.split("|")[1:-1]] for row in table.splitlines()]
        found.append({name: dict(zip(headings, map(numbers, cells), strict=True)) for name, *cells in rows})
    return found


def numbers(cell):
    """A dash is a median delay where half were never found."""
    return [float(number) for number in re.findall(r"[\d.]+|inf", cell.replace("–", "inf"))]


@pytest.fixture(scope="module")
def real_plants():
    shared_data("plants")
    return figures("plants")[0]


@pytest.mark.parametrize("plant", REAL_PLANTS)
def test_a_real_plants_faults_are_found_and_its_healthy_time_is_quiet(real_plants, plant):
    ours, (found, in_alarm, false) = real_plants[plant], REAL_PLANTS[plant]
    assert ours["found"][0] >= found
    assert ours["healthy time in alarm"][0] <= in_alarm
    assert ours["false episodes"][0] <= false


def test_wear():
    shared_data("plants"), shared_data("turbofans")
    creeps, [engines], forecasts = (table.values() for table in figures("wear"))
    assert min(row["time reported"][0] for row in creeps) >= 90
    assert sum(row["other sensors blamed"][0] for row in creeps) <= 3
    assert engines["median warning"][0] >= 90
    assert engines["least warning"][0] >= 40
    assert engines["in alarm in their first 40 flights"][0] <= 3
    assert min(row["within the interval"][0] for row in forecasts) >= 24


def test_tennessee_eastman():
    shared_data("tennessee-eastman")
    ours = figures("tennessee_eastman")[0]["Stagewatch"]
    assert ours["faulty steps flagged"][0] >= 85
    assert ours["healthy steps flagged"][0] <= 1
    assert ours["right stage"][0] >= 10


def test_known_faults_are_named_and_seldom_wrongly():
    shared_data("plants")
    rows = figures("known_faults")[0]
    for plant, right, wrong, unknown in (
        ("flow-rig", 21, 1, 2),
        ("well-events", 0, 1, 2),
        ("tennessee-eastman", 27, 2, 4),
    ):
        assert rows[plant]["right"][0] >= right, plant
        assert rows[plant]["wrong"][0] <= wrong and rows[plant]["named when unknown"][0] <= unknown, plant


def test_the_random_plants():
    by_trouble, by_fault = figures("trust")
    for trouble, row in by_trouble.items():
        assert row["false alarms / budget"][0] <= 3, trouble
        assert row["Stagewatch"][0] >= 65, trouble
    found, delay, stage, sensor = by_fault["all"]["Stagewatch"]
    assert found >= 93
    assert delay <= 8
    assert min(stage, sensor) >= 97
