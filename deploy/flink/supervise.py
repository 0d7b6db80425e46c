"""Starts Beam's Flink job server and a pool of Python workers, runs one stagewatch command on them, and stops them.

Called by `local`, as: supervise.py JARS run|backtest ARGUMENTS [-- BEAM_OPTIONS]
"""

import argparse
import fcntl
import logging
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import grpc
import yaml
from apache_beam.portability.api import beam_fn_api_pb2, beam_fn_api_pb2_grpc

from stagewatch.transforms.cluster.expansion import java_on_loopback

JOB_SERVER = "org.apache.beam.runners.flink.FlinkJobServerDriver"
FLINK_SETTINGS = {
    "rest.address": "127.0.0.1",
    "rest.bind-address": "127.0.0.1",
    "jobmanager.bind-host": "127.0.0.1",
    "taskmanager.bind-host": "127.0.0.1",
    "restart-strategy.type": "exponential-delay",
    "restart-strategy.exponential-delay.attempts-before-reset-backoff": 8,
}
# Flink's two actor systems would otherwise each wake a hundred times a second.
JAVA_PROPERTIES = ["-Dorg.slf4j.simpleLogger.showDateTime=true", "-Dpekko.scheduler.tick-duration=100ms"]
# Where Python reads Kafka, Java only passes large blocks on. Optimising that code costs more than it saves.
LIGHT_JAVA = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
UNBUFFERED = {"execution.buffer-timeout.interval": "0 ms"}  # nor is there any use in gathering them
# The options that a job's state fixes: as they were in version 0.1, and for a new state folder.
FIXED_OPTIONS = {"line_groups": ("0", "4"), "kafka_reader": ("kafkaio", "python")}
CHECKPOINTS = "flink/*/chk-*/_metadata"
WORKER = """
import sys
from apache_beam.runners.worker.sdk_worker import SdkHarness
SdkHarness(sys.argv[1], worker_id=sys.argv[2]).run()
"""


@contextmanager
def running(command: list[str], **options: object) -> Iterator[subprocess.Popen]:
    process = subprocess.Popen(command, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(5)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class WorkerPool(beam_fn_api_pb2_grpc.BeamFnExternalWorkerPoolServicer):
    """Beam's own pool listens on every interface, and leaves its workers' output in a pipe that nobody reads."""

    def __init__(self) -> None:
        self.workers: dict[str, subprocess.Popen] = {}

    def StartWorker(self, request: beam_fn_api_pb2.StartWorkerRequest, _: object) -> object:
        command = [sys.executable, "-c", WORKER, request.control_endpoint.url, request.worker_id]
        worker = self.workers[request.worker_id] = subprocess.Popen(command)
        logging.info("worker %s has process id %d", request.worker_id, worker.pid)
        return beam_fn_api_pb2.StartWorkerResponse()

    def StopWorker(self, request: beam_fn_api_pb2.StopWorkerRequest, _: object) -> object:
        self.stop(request.worker_id)
        return beam_fn_api_pb2.StopWorkerResponse()

    def stop(self, name: str) -> None:
        if worker := self.workers.pop(name, None):
            worker.kill()
            worker.wait()


@contextmanager
def worker_pool() -> Iterator[str]:
    pool, server = WorkerPool(), grpc.server(ThreadPoolExecutor())
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"127.0.0.1:{port}"
    finally:
        server.stop(0).wait()
        for name in list(pool.workers):
            pool.stop(name)


@contextmanager
def job_server(
    jars: str, scratch: Path, log: Path, settings: dict[str, object], tuning: Sequence[str]
) -> Iterator[tuple[str, subprocess.Popen]]:
    (scratch / "config.yaml").write_text(yaml.safe_dump(FLINK_SETTINGS | settings))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    java = java_on_loopback(jars, *JAVA_PROPERTIES, *tuning, f"-Djava.io.tmpdir={scratch}")
    ports = ["--job-host=127.0.0.1", f"--job-port={port}", "--artifact-port=0", "--expansion-port=0"]
    flink = ["--flink-master=[local]", f"--flink-conf-dir={scratch}", f"--artifacts-dir={scratch / 'artifacts'}"]
    with log.open("w") as output, running([*java, JOB_SERVER, *ports, *flink], stdout=output, stderr=output) as server:
        yield f"127.0.0.1:{port}", server


def checkpoints(state: Path, stack: ExitStack) -> dict[str, object]:
    """Flink's settings for keeping checkpoints under `state`, and for going on from the newest."""
    state.mkdir(parents=True, exist_ok=True)
    try:
        fcntl.flock(stack.enter_context((state / "flink.lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        print(f"error: {state}: another job is using this folder", file=sys.stderr)
        sys.exit(2)
    folder = state / "flink"
    settings = {
        "execution.checkpointing.dir": folder.as_uri(),
        "execution.checkpointing.externalized-checkpoint-retention": "RETAIN_ON_CANCELLATION",
        "execution.state-recovery.claim-mode": "CLAIM",
    }
    newest = max(state.glob(CHECKPOINTS), key=lambda file: file.stat().st_mtime, default=None)
    if newest:
        logging.info("going on from %s", newest.parent)
        settings["execution.state-recovery.path"] = newest.parent.as_uri()  # a local Flink ignores --savepoint_path
    return settings


def fixed_options(state: Path, given: Sequence[str]) -> list[str]:
    """The `given` ones, or else those of the start that wrote the checkpoints, which the folder keeps in files."""
    parser, resumes = argparse.ArgumentParser(add_help=False), any(state.glob(CHECKPOINTS))
    for name, (old, new) in FIXED_OPTIONS.items():
        kept = (state / name).read_text().strip() if (state / name).exists() else old
        parser.add_argument(f"--{name}", default=kept if resumes else new)
    options = vars(parser.parse_known_args(given)[0])
    if not resumes:
        for name, value in options.items():
            (state / name).write_text(value)
    return [f"--{name}={value}" for name, value in options.items()]


def main(jars: str, *arguments: str) -> int:
    cut = arguments.index("--") if "--" in arguments else len(arguments)
    own, beam_options = arguments[:cut], arguments[cut + 1 :]
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--state", type=Path)
    state = parser.parse_known_args(own)[0].state
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flink-", ignore_cleanup_errors=True)))
        settings = checkpoints(state.absolute(), stack) if state else {"restart-strategy.type": "disable"}
        log = (state or scratch) / "flink.log"
        fixed = fixed_options(state, beam_options) if state else []
        tuning, more = (LIGHT_JAVA, UNBUFFERED) if "--kafka_reader=python" in fixed else ([], {})
        address, server = stack.enter_context(job_server(jars, scratch, log, settings | more, tuning))
        defaults = [
            *("--runner=PortableRunner", f"--job_endpoint={address}", f"--kafka_jars={jars}"),
            *("--environment_type=EXTERNAL", f"--environment_config={stack.enter_context(worker_pool())}"),
            # The number of key groups is fixed by the first checkpoint, and bounds any later parallelism.
            *("--parallelism=2", "--max_parallelism=128", "--sdk_worker_parallelism=2", "--job_server_timeout=300"),
        ]
        job = stack.enter_context(running(["stagewatch", *own, "--", *defaults, *fixed, *beam_options]))
        while job.poll() is None and server.poll() is None:
            time.sleep(0.5)
        if job.returncode is None:
            print(f"error: the job server stopped:\n{log.read_text()[-3000:]}", file=sys.stderr)
        return 1 if job.returncode is None else job.returncode


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="flink: %(message)s", force=True)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(0))
    sys.exit(main(*sys.argv[1:]))
