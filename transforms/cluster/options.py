"""Beam's options for a job on a cluster: ours, and the defaults that each runner needs."""

import argparse
import atexit
import shutil
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    GoogleCloudOptions,
    PipelineOptions,
    SetupOptions,
    StandardOptions,
    WorkerOptions,
)

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.cluster.wheel import build_wheel
from stagewatch.transforms.graph.arguments import swells_the_graph


class ClusterOptions(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--kafka_jars", help="A folder with the jars of KafkaIO and its expansion service.")
        parser.add_argument("--kafka_expansion_service", help="The host:port of a running expansion service.")
        parser.add_argument(
            "--kafka_secrets_in_graph",
            action="store_true",
            help="Put Kafka's passwords and key in the job's graph, where all who may view the job can read them.",
        )
        parser.add_argument(
            "--line_groups",
            type=int,
            default=8,
            help="Keep the lines in this many groups; 0 keeps each by itself, for far more. The job's state fixes it.",
        )
        parser.add_argument(
            "--kafka_reader",
            choices=["kafkaio", "python"],
            help="Who reads the partitions. On Flink it is python, which costs far less. The job's state fixes it.",
        )
        parser.add_argument("--detached", action="store_true", help="End once the job is submitted.")
        # Flink's own, which Beam's Python half passes on, but only after warning that it does not know them.
        for name in ("max_bundle_size", "max_bundle_time_mills", "checkpointing_interval"):
            parser.add_argument(f"--{name}")
        parser.add_argument("--finish_bundle_before_checkpointing", action="store_true", default=None)


def is_dataflow(options: PipelineOptions) -> bool:
    return "dataflow" in str(options.view_as(StandardOptions).runner).lower()


def is_flink(options: PipelineOptions) -> bool:
    """A job server behind PortableRunner is taken to be Flink's."""
    return any(name in str(options.view_as(StandardOptions).runner).lower() for name in ("flink", "portable"))


def reads_in_python(options: PipelineOptions) -> bool:
    return is_flink(options) and options.view_as(ClusterOptions).kafka_reader != "kafkaio"


def cluster_pipeline(beam_args: Sequence[str], checkpoint_ms: int | None = None) -> beam.Pipeline:
    """An empty pipeline, streaming if it has checkpoints. `beam_args` name the runner, and override our defaults."""
    given = PipelineOptions(list(beam_args))
    try:
        if not given.view_as(StandardOptions).runner:
            raise InputError("Beam's options need a runner, such as --runner=FlinkRunner or --runner=DataflowRunner")
        if given.view_as(ClusterOptions).line_groups < 0:
            raise InputError("--line_groups cannot be negative")
        if given.view_as(ClusterOptions).kafka_reader == "python" and not is_flink(given):
            raise InputError("--kafka_reader=python works on Flink only")
        defaults = [] if checkpoint_ms is None else ["--streaming"]
        if is_dataflow(given):
            defaults += _dataflow_defaults(given)
        elif is_flink(given) and checkpoint_ms is not None:
            # A bundle is a batch to decode and one write of each line's state, and Flink's default is 1,000 records.
            defaults += ["--max_bundle_size=100000", "--max_bundle_time_mills=1000"]
            defaults += [f"--checkpointing_interval={int(checkpoint_ms)}", "--finish_bundle_before_checkpointing"]
        return beam.Pipeline(options=PipelineOptions([*defaults, *beam_args], save_main_session=False))
    except SystemExit:  # argparse has said what is wrong
        raise InputError("Beam does not accept the options after `--`") from None
    except ValueError as error:
        raise InputError(" ".join(str(error).split())) from None


def check_model_size(model: PlantModel, options: PipelineOptions) -> None:
    if is_dataflow(options) and swells_the_graph(model):
        raise InputError("the model is too large for Dataflow's job graph; copy it to gs://, and give that path")


def _dataflow_defaults(given: PipelineOptions) -> list[str]:
    if not (find_spec("apitools") and find_spec("google.cloud.storage")):
        raise InputError("Dataflow needs Google's libraries: pip install 'stagewatch[gcp]'")
    cloud, setup = given.view_as(GoogleCloudOptions), given.view_as(SetupOptions)
    if missing := [f"--{name}" for name in ("project", "region", "temp_location") if not getattr(cloud, name)]:
        raise InputError(f"Dataflow needs {' and '.join(missing)}")
    if given.view_as(WorkerOptions).sdk_container_image or setup.setup_file:
        return []
    folder = tempfile.mkdtemp(prefix="stagewatch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return [f"--extra_package={build_wheel(Path(folder))}"]
