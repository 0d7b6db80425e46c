"""A job's state as Prometheus metrics, and its health probes. All are worked out when asked for."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.web.metrics import Probe, metrics_port
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import JobState


class _StateCollector(Collector):
    def __init__(self, state: Callable[[], JobState | None]) -> None:
        self._state = state

    def collect(self) -> Iterator[Metric]:
        state = self._state()
        yield _gauge("up", "1 while the job runs.", state is not None)
        yield _gauge("healthy", "1 if /health finds nothing wrong.", bool(state and not state.heartbeat.problems))
        if state:
            yield from _of_the_job(state)
            yield from _of_the_lines(state)


def _of_the_job(state: JobState) -> Iterator[Metric]:
    counters, partition = state.counters, ("topic", "partition")
    alarms = {tuple(kind.split("/")): count for kind, count in counters.alarms.items()}
    yield _counter("messages", "Messages read.", counters.messages)
    yield _counter("readings", "Readings decoded: one stage of one line at one time.", counters.readings)
    yield _counter("steps", "Steps closed and monitored.", counters.steps)
    yield _counter("rejects", "Messages and readings that were not used.", counters.rejects, "kind")
    yield _counter("skipped", "Tombstones, and messages about other tags.", counters.skipped, "kind")
    yield _counter("alarms", "Alarm records.", alarms, "category", "event")
    yield _counter("dropped_records", "Rejects and scores that their topic did not take.", counters.dropped, "topic")
    yield _gauge("lag_messages", "Messages not yet read.", {e[:2]: e[2] for e in counters.lag}, *partition)
    yield _gauge("lag_seconds", "Time since the end was reached.", {e[:2]: e[3] for e in counters.lag}, *partition)
    yield _gauge("paused_partitions", "Partitions paused for being ahead.", counters.paused_partitions)
    yield _gauge("waiting_readings", "Readings held for slower streams.", counters.waiting_readings)
    yield _gauge("unconfirmed_records", "Records that the broker has yet to confirm.", counters.unconfirmed_records)
    if counters.checkpoint_age_seconds is not None:
        yield _gauge("checkpoint_age_seconds", "Time since the last checkpoint.", counters.checkpoint_age_seconds)
        yield _gauge("checkpoint_bytes", "Size of the last checkpoint.", counters.checkpoint_bytes or 0)


def _of_the_lines(state: JobState) -> Iterator[Metric]:
    now, records = wall_clock(), [episode.record for episode in state.episodes]
    ages = {name: (now - line.last_step) / 1000 for name, line in state.lines.items() if line.last_step is not None}
    unwatched = Counter(each.reason for each in state.unwatched if each.line is not None)
    in_alarm = dict.fromkeys(state.lines, 0) | Counter(each.line for each in records if each.category != "trend")
    trends = Counter(each.line for each in records if each.category == "trend")
    forecasts = {
        (each.line, variable.name): (parse_instant(variable.forecast.time) - now) / 1000
        for each in records
        for variable in each.variables
        if variable.forecast
    }
    scores = {
        (line, stage, chart): math.nan if score is None else score
        for line, charts in state.scores.items()
        for chart, stages in charts.items()
        for stage, score in stages.items()
    }
    pauses = {(pause.line or "", pause.sensor or ""): 1 for pause in state.pauses}
    yield _gauge("last_step_age_seconds", "The age of the last closed step.", ages, "line")
    yield _gauge("stalled_lines", "Lines that get messages and close no steps.", unwatched["stalled"])
    yield _gauge("unwatched_lines", "Lines that are not watched, other than for a pause.", unwatched, "reason")
    yield _gauge("paused", "1 for each pause. An empty label stands for all.", pauses, "line", "sensor")
    yield _gauge("open_episodes", "Open process and data episodes.", in_alarm, "line")
    yield _gauge("open_trends", "Open trend episodes.", trends, "line")
    yield _gauge("seconds_to_limit", "Until a trend reaches its operating limit.", forecasts, "line", "sensor")
    yield _gauge("stage_score", "The latest score.", scores, "line", "stage", "chart")


def serve_metrics(
    address: str, state: Callable[[], JobState | None], probes: Mapping[str, Probe]
) -> AbstractContextManager[str]:
    """`address` is a port on loopback, or `host:port`. `state` gives None while the job is not running."""
    registry = CollectorRegistry()
    registry.register(_StateCollector(state))
    ProcessCollector(registry=registry)
    return metrics_port(address, registry, probes)


def _counter(name: str, meaning: str, values: float | Mapping[Any, float], *labels: str) -> Metric:
    return _filled(CounterMetricFamily(f"stagewatch_{name}", meaning, labels=labels), values)


def _gauge(name: str, meaning: str, values: float | Mapping[Any, float], *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(f"stagewatch_{name}", meaning, labels=labels), values)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: float | Mapping[Any, float]) -> Metric:
    for key, value in (values if isinstance(values, Mapping) else {(): values}).items():
        family.add_metric([str(part) for part in (key if isinstance(key, tuple) else (key,))], value)
    return family
