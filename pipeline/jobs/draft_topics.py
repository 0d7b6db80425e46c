"""The job behind `init --topic`: a first plant file from a sample of each topic's messages."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from msgspec.structs import replace

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import FitSettings
from stagewatch.charts.core.times import Duration
from stagewatch.charts.core.wording import counted, plain, quoted
from stagewatch.pipeline.plant_file import suggestions
from stagewatch.pipeline.plant_file.assignments import assigned
from stagewatch.pipeline.plant_file.draft import sensor_entry, yaml_scalar
from stagewatch.pipeline.plant_file.load import LONGEST_PERIOD, MAX_SENSORS
from stagewatch.transforms.archives.found import Found
from stagewatch.transforms.archives.rows import keys_of
from stagewatch.transforms.archives.settings import MAX_NAME
from stagewatch.transforms.core.settings import KafkaSettings
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.registry import registry_for
from stagewatch.transforms.kafka.tail import sample_topic
from stagewatch.transforms.messages.fields import Enumerated, number
from stagewatch.transforms.messages.guess import LOOKS, as_yaml
from stagewatch.transforms.messages.memory import storable
from stagewatch.transforms.messages.sample import TopicSample, study

_SELDOM = 5  # a tag that comes this many times less often than most may be sent on change
_TEMPLATE = """\
# A draft from a sample of live messages. `stagewatch fit` needs a history whose columns have these sensors' names.
# Where those differ from the tags, rename the sensors and add `tags: {{SENSOR: TAG}}` to their stage's format.
plant: {plant}
period: {period}
false_alarm_every: {budget}  # the mean time to a false alarm that you accept, per line
accept_after: {accept_after}  # a change that has lasted this long, and no longer grows, becomes the new normal

# Split these stages into the plant's own, in the order of flow. Several stages may share a topic.
stages:
{stages}
{kafka}"""


def draft_from_topics(topics: Sequence[str], assignments: Sequence[str]) -> tuple[str, list[str]]:
    """The draft, and sentences on what was read. Each assignment is `KEY=VALUE`, for a key of the `kafka` section."""
    section, kafka = assigned(assignments, KafkaSettings, "kafka")
    connection = Connection.of(kafka, "plant", Path())
    registry = registry_for(connection)
    samples = {}
    for topic in dict.fromkeys(topics):
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
            raise InputError(f"{topic[:60]!r} is no Kafka topic")
        if not (batches := sample_topic(connection, topic)):
            raise InputError(f"the topic {topic} holds no message, and none came while waiting")
        found = study(batches, registry)
        if found.settings and found.settings.type == "sparkplug" and found.problems:  # the births came earlier
            found = max(found, study(sample_topic(connection, topic, oldest=True), registry), key=lambda s: len(s.tags))
        samples[topic] = found
    return draft(samples, section)


def draft(samples: dict[str, TopicSample], kafka: dict[str, Any]) -> tuple[str, list[str]]:
    tags = {topic: _tags(sample) for topic, sample in samples.items()}
    notes = []
    for topic, sample in samples.items():
        problem = "".join(
            f"; {counted(count, 'message')} failed: {why}" for why, count in sample.problems.most_common(1)
        )
        if not (sample.settings and any(map(_is_sensor, tags[topic]))):
            raise InputError(f"found no reading on the topic {topic}{problem}")
        notes.append(f"{topic}: {LOOKS[sample.settings.type]}, with {counted(len(tags[topic]), 'tag')}{problem}.")
    sensors = [tag for own in tags.values() for tag in own if _is_sensor(tag)]
    if len(sensors) > MAX_SENSORS:
        raise InputError(f"the topics have {len(sensors):,} sensors, and the limit for one plant is {MAX_SENSORS:,}")
    intervals = [tag.interval for tag in sensors if tag.interval]
    period = min(int(np.quantile(intervals, 0.25, method="lower")), int(LONGEST_PERIOD)) if intervals else 1000
    if not intervals:
        notes.append("No tag came at two times, so the period is a guess.")
    repeated = {name for name, count in Counter(tag.name for tag in sensors).items() if count > 1}
    stages = [_stage(topic, samples[topic], own, repeated, period) for topic, own in tags.items()]
    text = _TEMPLATE.format(
        plant=yaml_scalar(next(iter(samples))[:60]),
        period=Duration(period),
        budget=Duration(max(FitSettings().false_alarm_every_ms, 200 * period)),
        accept_after=suggestions.accept_after(period),
        stages="\n".join(stages),
        kafka="\n" + yaml.safe_dump({"kafka": kafka}, sort_keys=False) if kafka else "",
    )
    return text, notes


def _tags(sample: TopicSample) -> list[Found]:
    lines: dict[str, int] = {}
    tags = []
    for name, readings in sample.tags.items():
        tag = Found(name)
        values = [value.name if isinstance(value, Enumerated) else value for _, _, value in readings]
        numbers = np.array([number(value) for value in values])
        for value, reading in zip(values, numbers, strict=True):
            if isinstance(value, bool) or (isinstance(value, str) and value.strip() and np.isinf(reading)):
                tag.words[str(value).lower() if isinstance(value, bool) else storable(value.strip())] += 1
        codes = np.array([lines.setdefault(line, len(lines)) for line, _, _ in readings])
        tag.add(keys_of(codes, np.array([time for _, time, _ in readings])), numbers, len(numbers))
        tags.append(tag)
    return tags


def _is_sensor(tag: Found) -> bool:
    """A tag that has had only bad values may well be one."""
    can_be_named = len(tag.name) <= MAX_NAME and tag.name.strip() and tag.name == storable(tag.name)
    return bool(can_be_named and (tag.states or tag.numbers >= tag.words.total()))


def _stage(topic: str, sample: TopicSample, tags: list[Found], repeated: set[str], period_ms: int) -> str:
    assert sample.settings
    names = {tag.name: f"{topic}.{tag.name}"[-MAX_NAME:] for tag in tags if tag.name in repeated and _is_sensor(tag)}
    settings = replace(sample.settings, tags={sensor: tag for tag, sensor in names.items()})
    text = [f"  - name: {yaml_scalar(topic[:MAX_NAME])}", f"    topic: {yaml_scalar(topic)}"]
    text.append(f"    format: {as_yaml(settings)}")
    lines = list(dict.fromkeys(line for readings in sample.tags.values() for line, _, _ in readings))
    if len(lines) > 1:
        text.append(
            f"    # The topic carries {len(lines):,} lines, each a copy of the plant: {plain(quoted(lines, 3))}."
        )
    if sample.shares_tags or any(np.mean(tag.gaps == 0) > 0.3 for tag in tags if len(tag.gaps)):
        text.append("    # Tags come more than once for a time. If they are of several lines, set `line_field`.")
    text.append("    sensors:")
    usual = float(np.median([len(readings) for readings in sample.tags.values()]))
    for tag in tags:
        if not _is_sensor(tag):
            text.append(
                f"      # - {yaml_scalar(tag.name[:MAX_NAME])}  (left out: it holds text, or its name cannot be used)"
            )
            continue
        sensor = replace(suggestions.as_sensor(tag, period_ms), name=names.get(tag.name, tag.name))
        is_seldom = _SELDOM * len(sample.tags[tag.name]) <= usual
        text.append(f"      - {sensor_entry(sensor)}" + "  # seldom sent: it may need `on_change: true`" * is_seldom)
    return "\n".join(text)
