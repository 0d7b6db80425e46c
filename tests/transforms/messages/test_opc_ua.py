"""OPC UA's structures and stamps. test_gateways.py has its headers and qualities."""

import pytest

from stagewatch.charts.core.arrays import BAD
from support.messages import NOON, T, through

FAILED = {"Status": {"Code": 0x80310000, "Symbol": "BadNoCommunication"}}


def read(*payloads, tags=None, header=None, **settings):
    header = {"Timestamp": NOON} if header is None else header
    messages = [{"DataSetWriterId": 1, "Payload": payload} | header for payload in payloads]
    found, reasons = through({"type": "opcua", "tags": tags or {}} | settings, messages)
    assert not reasons
    return found


@pytest.mark.parametrize(
    ("pump", "value"),
    [
        ({"UaType": 22, "Value": {"UaTypeId": "i=1", "Id": 7}}, 0),
        ({"UaTypeId": "i=1", "Id": 7, "Drive": {}}, 0),
        ({"UaTypeId": "i=1", "Id": 7, "Drive": {"Load": 3}}, 0),
        ({"Value": {"Type": 22, "Body": {"TypeId": {"Id": 1}, "Body": {"Id": 7}}}}, 0),
        ({"UaTypeId": "i=1", "Id": 7, "EncodingMask": 0}, BAD),
        ({"UaTypeId": "i=1", "Id": 7, "Drive": None}, BAD),
    ],
)
def test_a_member_that_a_compact_structure_leaves_out_is_zero(pump, value):
    assert read({"Pump": pump}, tags={"A": "Pump.Drive.Rate", "B": "Pump.Id"}) == [(0, "A", value), (0, "B", 7)]


@pytest.mark.parametrize(
    "pump", [{"UaTypeId": "i=1", "Id": 7}, {"UaType": 22, "Value": {"UaTypeId": "i=1", "UaBody": "AAAA"}}]
)
def test_an_array_that_is_left_out_has_no_readings(pump):
    assert read({"Pump": pump}, tags={"A": "Pump.Zones[0]"}) == [(0, "A", BAD)]


def test_a_number_that_names_its_type_may_omit_its_zero():
    assert read({"A": {"UaType": 11}, "B": {"UaType": 12}}) == [(0, "A", 0), (0, "B", BAD)]


@pytest.mark.parametrize(
    "members", [{}, {"Status": "Running"}, {"Status": -1, "Type": 19, "Id": 7}, {"UaTypeId": "i=1"}]
)
@pytest.mark.parametrize(
    "wrap", [dict, lambda pump: {"Value": pump}, lambda pump: {"UaType": 22, "Value": pump, "SourceTimestamp": NOON}]
)
def test_a_structure_may_have_members_called_value_and_status(members, wrap):
    assert read({"Pump": wrap({"Value": 5} | members)}, tags={"A": "Pump.Value"}) == [(0, "A", 5)]


def test_a_structure_is_not_the_reading_of_its_member_called_value():
    assert read({"A": {"UaType": 22, "Value": {"UaTypeId": "i=1", "Value": 5}}}) == [(0, "A", BAD)]


def test_a_failed_field_without_a_stamp_takes_that_of_the_others_or_the_next_step():
    good = {"Value": 1, "SourceTimestamp": NOON}
    found = read({"B": FAILED}, {"B": FAILED, "A": good}, {"A": FAILED}, header={})
    assert found == [(0, "A", 1), (0, "B", BAD), (1000, "A", BAD)]


def test_a_failed_sample_without_a_stamp_leaves_the_others_whole():
    message = [{"NodeId": "s=B", "Value": FAILED}, {"NodeId": "s=A", "Value": {"Value": 1, "SourceTimestamp": T}}]
    assert through("opcua", [message]) == ([(0, "A", 1), (0, "B", BAD)], [])


def test_the_fields_stamps_serve_where_neither_the_message_nor_its_record_has_one():
    assert read({"A": {"Value": 1, "SourceTimestamp": NOON}}, header={}, time_from="message") == [(0, "A", 1)]
