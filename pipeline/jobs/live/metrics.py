"""Prometheus metrics at /metrics, and the probes /health, /ready and /live. All are worked out when asked for."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stagewatch.pipeline.web.metrics import Probe, metrics_port
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.embedded.job import KafkaJob
from stagewatch.transforms.kafka.health import stalled_lines


class _JobCollector(Collector):
    """The job runs on meanwhile, so each of its dicts is copied, which is atomic, before it is walked."""

    def __init__(self, job: KafkaJob) -> None:
        self._job = job

    def collect(self) -> Iterator[Metric]:
        job = self._job
        lines, vitals, now, period = dict(job.pacer.lines), job.vitals, wall_clock(), job.model.layout.period_ms
        ages = {line: (now - s.last_step * period) / 1000 for line, s in lines.items() if s.last_step is not None}
        dropped = {topic: side.dropped for topic, side in dict(job.outbox.sides).items()}
        yield _counter("messages", "Messages read.", job.messages)
        yield _counter("readings", "Readings decoded: one stage of one line at one time.", job.readings)
        yield _counter("steps", "Steps closed and monitored.", job.steps)
        yield _counter("rejects", "Messages and readings that were not used.", job.outbox.rejects, "kind")
        yield _counter("skipped", "Tombstones, and messages about other tags.", job.decoder.skipped, "kind")
        yield _counter("alarms", "Alarm records.", job.outbox.alarms, "category", "event")
        yield _gauge("lag_messages", "Messages not yet read.", vitals.lag_messages(), "topic", "partition")
        yield _gauge("lag_seconds", "Time since the end was reached.", vitals.lag_seconds(), "topic", "partition")
        yield _gauge("last_step_age_seconds", "The age of the last closed step.", ages, "line")
        yield _gauge("stalled_lines", "Lines that get messages and close no steps.", len(stalled_lines(lines, now)))
        yield _gauge("healthy", "1 if /health finds nothing wrong.", not vitals.heartbeat().problems)
        yield _counter("dropped_records", "Rejects and scores that their topic did not take.", dropped, "topic")
        yield _gauge("paused_partitions", "Partitions paused for being ahead.", len(job.pacer.paused))
        yield _gauge("waiting_readings", "Readings held for slower streams.", sum(s.surplus for s in lines.values()))
        yield _gauge("unconfirmed_records", "Records that the broker has yet to confirm.", len(job.outbox))
        yield _gauge("open_episodes", "Open episodes.", {line: s.open_episodes for line, s in lines.items()}, "line")
        yield _gauge("stage_score", "The latest score.", dict(self._stage_scores()), "line", "stage", "chart")
        yield _gauge("checkpoint_age_seconds", "Time since the last checkpoint.", vitals.checkpoint_age)
        yield _gauge("checkpoint_bytes", "Size of the last checkpoint.", job.checkpoint_bytes)

    def _stage_scores(self) -> Iterator[tuple[tuple[str, str, str], float]]:
        model, latest = self._job.model, dict(self._job.latest_scores)
        if model is not self._job.model:  # one is being promoted
            return
        for line, (results, place) in latest.items():
            scores = results[place].stage_scores[-1]
            for chart, row in zip(model.for_line(line).chart_names, scores.tolist(), strict=True):
                for stage, score in zip(model.layout.stages, row, strict=True):
                    yield (line, stage.name, chart), score


def serve_metrics(job: KafkaJob, address: str) -> AbstractContextManager[str]:
    """`address` is a port on loopback, or `host:port`."""
    registry = CollectorRegistry()
    registry.register(_JobCollector(job))
    ProcessCollector(registry=registry)
    probes: dict[str, Probe] = {
        "/health": lambda: "\n".join(job.vitals.heartbeat().problems),
        "/ready": job.vitals.not_ready,
        "/live": job.vitals.not_live,
    }
    return metrics_port(address, registry, probes)


def _counter(name: str, meaning: str, values: float | Mapping[Any, float], *labels: str) -> Metric:
    return _filled(CounterMetricFamily(f"stagewatch_{name}", meaning, labels=labels), values)


def _gauge(name: str, meaning: str, values: float | Mapping[Any, float], *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(f"stagewatch_{name}", meaning, labels=labels), values)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: float | Mapping[Any, float]) -> Metric:
    for key, value in (dict(values) if isinstance(values, Mapping) else {(): values}).items():
        family.add_metric([str(part) for part in (key if isinstance(key, tuple) else (key,))], value)
    return family
