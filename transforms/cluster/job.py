"""The streaming job for a cluster. Its labels are stored in savepoints and matched by Dataflow's updates."""

import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

import apache_beam as beam
from apache_beam.io.flink.flink_streaming_impulse_source import FlinkStreamingImpulseSource
from apache_beam.io.kafka import ReadFromKafka, WriteToKafka
from kafka.errors import KafkaError

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.cluster.access import Access
from stagewatch.transforms.cluster.coordination import Coordinate, PublishState
from stagewatch.transforms.cluster.cursor import Decoding, Progress
from stagewatch.transforms.cluster.expansion import expansion_service
from stagewatch.transforms.cluster.java_client import client_properties
from stagewatch.transforms.cluster.options import (
    ClusterOptions,
    check_model_size,
    cluster_pipeline,
    is_dataflow,
    is_flink,
    reads_in_python,
)
from stagewatch.transforms.cluster.partitions import DecodeRecords
from stagewatch.transforms.cluster.side_records import KeyedRecord, RejectRecords, ScoreRecords
from stagewatch.transforms.cluster.turns import ClusterSettings
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.graph.elements import Block
from stagewatch.transforms.graph.monitor_plant import MonitorPlant
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.decoding import DecodingSettings
from stagewatch.transforms.kafka.group import Claim, Lease
from stagewatch.transforms.kafka.registry import registry_for
from stagewatch.transforms.kafka.snapshots import BrokerObserver
from stagewatch.transforms.messages.settings import Feed

_PATIENCE_MS = 10_000  # for a batch that was overtaken, on a runner that does not keep a partition's order
_TICK_MS = 60_000  # only the first is needed, since the coordinator then keeps its own timer

_STEP_IDS = {
    "Plant/Monitor/ParDo(_MonitorWithTimer)": "ref_AppliedPTransform_Plant-Monitor-ParDo-_MonitorWithTimer-_9",
    "Overseer/ParDo(Overseer)": "overseer",
}


def run_on_cluster(
    model: PlantModel,
    feeds: Sequence[Feed],
    alignment: Alignment,
    connection: Connection,
    beam_args: Sequence[str],
    checkpoint_ms: int,
) -> None:
    """Submit the job. Except on Dataflow or with `--detached`, wait until it ends."""
    pipeline = cluster_pipeline(beam_args, checkpoint_ms)
    check_model_size(model, pipeline.options)
    claim = Claim.new(connection, f"on a cluster, submitted from {socket.gethostname()}")
    _build(pipeline, model, feeds, alignment, connection, claim)
    # Dataflow's update replaces a job that still runs. And Flink's entry point, which needs --detached, runs this again
    # when its JobManager fails over, beside the job that it has recovered.
    if not is_dataflow(pipeline.options) and not pipeline.options.view_as(ClusterOptions).detached:
        _refuse_a_second_job(connection, feeds, claim)
    result = pipeline.run()
    if is_dataflow(pipeline.options):
        print("The job's graph is built, and its launch is now up to Dataflow.", file=sys.stderr)
        return
    print("The job is submitted. Stopping this command does not cancel it on a remote cluster.", file=sys.stderr)
    if pipeline.options.view_as(ClusterOptions).detached:
        return
    try:
        result.wait_until_finish()
    except RuntimeError as error:  # the runner's own account of the failure, to which our traceback adds nothing
        sys.exit(f"error: {error}")


def _build(
    pipeline: beam.Pipeline,
    model: PlantModel,
    feeds: Sequence[Feed],
    alignment: Alignment,
    connection: Connection,
    claim: Claim,
) -> None:
    options = pipeline.options
    secrets_in_graph = options.view_as(ClusterOptions).kafka_secrets_in_graph
    password = connection.sasl and (connection.sasl.password_env or connection.sasl.password_file)
    has_secrets = password or (connection.tls and connection.tls.certificate_file)
    registry_login = connection.schema_registry and connection.schema_registry.username
    if (has_secrets or registry_login) and is_dataflow(options) and not secrets_in_graph:
        raise InputError(
            "Dataflow's workers cannot read this machine's variables and files, so Kafka's secrets would have to "
            "travel in the job's graph, where all who may view the job can read them; "
            "pass --kafka_secrets_in_graph to allow that"
        )
    client = client_properties(connection, secrets_in_graph)
    # With no consumer group, a job without a checkpoint begins at `start`, as the embedded one does.
    consumer = client | {
        "auto.offset.reset": connection.start,
        "isolation.level": "read_committed",
        "allow.auto.create.topics": "false",
    }
    producer = client | {"acks": "all", "enable.idempotence": "true"}
    registry, access = (
        registry_for(connection, carry_password=secrets_in_graph),
        Access.of(connection, secrets_in_graph),
    )
    groups = options.view_as(ClusterOptions).line_groups
    messages = DecodingSettings(model.layout, tuple(feeds), registry, alignment.silence_ms(model.layout.period_ms))
    decoding = Decoding(messages, alignment.max_lines, groups)
    decode = DecodeRecords(decoding, 0 if is_flink(options) else _PATIENCE_MS, access)
    in_python = reads_in_python(options)
    settings = ClusterSettings(model, decoding, access, claim, in_python)
    topics = sorted({feed.topic for feed in feeds})

    with expansion_service(options) as service:

        def write(name: str, records: beam.PCollection, topic: str) -> None:
            records | f"Write{name}" >> WriteToKafka(producer, topic, expansion_service=service)

        if in_python:
            blocks, status = _coordinate(_endless_start(pipeline), settings)
        else:
            read = ReadFromKafka(consumer, topics, with_metadata=True, expansion_service=service)
            blocks, status = _coordinated(pipeline | "Read" >> read | "Messages" >> decode, settings)
        monitored = blocks | "Plant" >> MonitorPlant(model, alignment)
        _fix_timer_ids(pipeline)
        write("Alarms", monitored.alarms | "EncodeAlarms" >> beam.Map(_alarm_record), connection.alarms_topic)
        rejects = monitored.rejects | "EncodeRejects" >> beam.ParDo(RejectRecords(access, connection.rejects_topic))
        write("Rejects", rejects, connection.rejects_topic)
        if topic := connection.scores_topic:
            write("Scores", monitored.scores | "EncodeScores" >> beam.ParDo(ScoreRecords(access, topic, model)), topic)
        news = (status, monitored.control) | "AllStatus" >> beam.Flatten()
        news | "KeyStatus" >> _under_one_key() | "Status" >> beam.ParDo(PublishState(access))


def _coordinated(decoded: beam.PCollection, settings: ClusterSettings) -> tuple[beam.PCollection, beam.PCollection]:
    """The input of the lines, with what the coordinator adds to it; and the coordinator's status."""
    parts = decoded | "SplitProgress" >> beam.FlatMap(_split_progress).with_outputs("progress", main="blocks")
    parts.blocks.element_type = parts.progress.element_type = Block
    inputs, status = _coordinate((parts.progress, _start(decoded.pipeline)) | "AllProgress" >> beam.Flatten(), settings)
    return (parts.blocks, inputs) | "AllInputs" >> beam.Flatten(), status


def _start(pipeline: beam.Pipeline) -> beam.PCollection:
    # Flink names a source's state after the steps chained to it, which without the shuffle depend on the parallelism.
    impulse = pipeline | "Start" >> beam.Impulse() | "Unchain" >> beam.Reshuffle()
    return impulse | "Wake" >> beam.Map(_nothing).with_output_types(Block)


def _endless_start(pipeline: beam.Pipeline) -> beam.PCollection:
    """Once all its sources have ended, Flink drops a job's state and timers."""
    ticks = pipeline | "Start" >> FlinkStreamingImpulseSource().set_interval_ms(_TICK_MS)
    return ticks | "Wake" >> beam.Map(_nothing).with_output_types(Block)


def _coordinate(news: beam.PCollection, settings: ClusterSettings) -> tuple[beam.PCollection, beam.PCollection]:
    keyed = news | "KeyProgress" >> _under_one_key()
    coordinated = keyed | "Overseer" >> beam.ParDo(Coordinate(settings)).with_outputs("status", main="inputs")
    coordinated.inputs.element_type = coordinated.status.element_type = Block
    return coordinated.inputs, coordinated.status


def _fix_timer_ids(pipeline: beam.Pipeline) -> None:
    """Flink stores each timer under its step's id, which Beam would number by the step's place in the graph."""

    def walk(step: Any) -> None:
        if step.full_label in _STEP_IDS:
            pipeline.component_id_map._obj_to_id[step] = _STEP_IDS[step.full_label]
        for part in step.parts:
            walk(part)

    walk(pipeline.transforms_stack[0])


def _refuse_a_second_job(connection: Connection, feeds: Sequence[Feed], claim: Claim) -> None:
    """Before any alarm is raised twice. If this machine cannot reach Kafka, the coordinator finds out later."""
    observer = BrokerObserver(connection, sorted({feed.topic for feed in feeds}))
    with suppress(clients.Unreachable, KafkaError), closing(clients.admin(connection)) as admin:
        lease, snapshot = Lease(connection, claim), observer.look()
        observer.disconnect()
        while not lease.is_free(admin, snapshot):
            time.sleep(0.5)


def _under_one_key() -> beam.PTransform:
    return beam.Map(_keyed).with_output_types(tuple[str, Block])


def _keyed(element: Any) -> tuple[str, Any]:
    return "", element


def _nothing(_: bytes) -> Any:
    return ()


def _split_progress(element: Any) -> Iterator[Any]:
    yield beam.pvalue.TaggedOutput("progress", element) if isinstance(element, Progress) else element


def _alarm_record(alarm: Alarm) -> KeyedRecord:
    return alarm.line.encode(), alarm.to_json()
