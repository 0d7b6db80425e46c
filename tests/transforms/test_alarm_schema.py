from typing import get_args

import pytest

from stagewatch.charts.core.alarms import Alarm, ChartSignal, Fault, FaultyStage, FaultyVariable
from stagewatch.charts.models.simulation import Fault as Simulated
from stagewatch.charts.models.simulation import FaultKind, simulate
from support.streaming import ALARM_SCHEMA, LAYOUT, expected, readings


def test_the_schema_names_every_field_and_fault():
    schema = ALARM_SCHEMA.schema
    ALARM_SCHEMA.check_schema(schema)
    later = {"severity", "reason", "mode", "resembles", "signature"}  # not in 0.1
    assert set(schema["properties"]) == set(Alarm.__struct_fields__)
    assert set(schema["properties"]) - set(schema["required"]) == later
    for field, kind in {"stages": FaultyStage, "variables": FaultyVariable, "charts": ChartSignal}.items():
        assert tuple(schema["properties"][field]["items"]["properties"]) == kind.__struct_fields__
    assert tuple(schema["$defs"]["fault"]["enum"]) == get_args(Fault)


@pytest.mark.parametrize("kind", get_args(FaultKind))
def test_alarms_of_every_fault_follow_the_schema(kind):
    fault = Simulated(kind, "dryer" if kind == "silent" else "level", 100, 1 if kind == "spike" else 150, 12.0)
    records = expected(simulate(LAYOUT, 600, [fault], seed=3), category=None)
    assert {"raised", "cleared"} <= {record["event"] for record in records}
    for record in records:
        ALARM_SCHEMA.validate(record)


@pytest.mark.parametrize("change", [{"fault": "stuck"}, {"time": "yesterday"}, {"stages": [{}]}, {"schema": 2}])
def test_the_schema_refuses_a_wrong_record(change):
    assert not ALARM_SCHEMA.is_valid(expected(readings(200))[0] | change)
