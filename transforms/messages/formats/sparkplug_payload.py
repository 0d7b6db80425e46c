"""Sparkplug B's payload, by the field numbers of its specification. Only the fields that Stagewatch uses are declared.

Text is declared as bytes, so that bad UTF-8 in one metric does not spoil its message.
"""

import proto

__protobuf__ = proto.module(
    package="stagewatch.sparkplug", manifest={"PropertyValue", "PropertySet", "Template", "Metric", "Payload"}
)


class PropertyValue(proto.Message):
    int_value = proto.Field(proto.UINT32, number=3)
    long_value = proto.Field(proto.UINT64, number=4)


class PropertySet(proto.Message):
    keys = proto.RepeatedField(proto.BYTES, number=1)
    values = proto.RepeatedField(PropertyValue, number=2)


class Template(proto.Message):
    metrics = proto.RepeatedField(proto.MESSAGE, number=2, message="Metric")
    is_definition = proto.Field(proto.BOOL, number=5)


class Metric(proto.Message):
    name = proto.Field(proto.BYTES, number=1)
    alias = proto.Field(proto.UINT64, number=2, optional=True)
    timestamp = proto.Field(proto.UINT64, number=3)
    datatype = proto.Field(proto.UINT32, number=4)
    is_historical = proto.Field(proto.BOOL, number=5)
    is_null = proto.Field(proto.BOOL, number=7)
    properties = proto.Field(PropertySet, number=9)
    int_value = proto.Field(proto.UINT32, number=10, optional=True)
    long_value = proto.Field(proto.UINT64, number=11, optional=True)
    float_value = proto.Field(proto.FLOAT, number=12, optional=True)
    double_value = proto.Field(proto.DOUBLE, number=13, optional=True)
    boolean_value = proto.Field(proto.BOOL, number=14, optional=True)
    string_value = proto.Field(proto.BYTES, number=15, optional=True)
    bytes_value = proto.Field(proto.BYTES, number=16, optional=True)
    template_value = proto.Field(Template, number=18)


class Payload(proto.Message):
    timestamp = proto.Field(proto.UINT64, number=1)
    metrics = proto.RepeatedField(Metric, number=2)
    seq = proto.Field(proto.UINT64, number=3, optional=True)
    uuid = proto.Field(proto.BYTES, number=4)
    body = proto.Field(proto.BYTES, number=5)
