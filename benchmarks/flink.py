"""Flink at parallelism 1 and 2 beside the embedded job, on the real broker. Prints Markdown. Needs root and Linux.

    python benchmarks/flink.py [LINES]

The plant has 50 sensors in 10 stages, with the default charts.
"""

import os
import re
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from streams.load import Broker, Job, Load, Wire, listen, take

from support.cluster import Flink, jars, only_loopback

STAGES, WIDTH, PARTITIONS = 10, 5, 2
WARM_STEPS, BACKLOG_STEPS, LIVE_STEPS = 60, 60, 20  # Java takes a while to compile itself


def processor_seconds(session):
    """Of the processes in a session."""
    ticks = 0
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = file.read_text().rpartition(")")[2].split()
            if int(fields[3]) == session:
                ticks += int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK")


def checkpoint_bytes(job):
    if isinstance(job, Job):
        return job.metric("checkpoint_bytes")
    job.wait_for_checkpoint()
    return int(re.findall(r"Completed checkpoint .*?\((\d+) bytes", job.server_log)[-1])


def start(stack, folder, parallelism):
    if not parallelism:
        job = Job(folder, folder / "log", [], {"start_new_session": True})
        stack.callback(job.kill)
        return job
    run = ("run", "plant.yaml", "--model", "plant.model", "--state", "state")
    return stack.enter_context(
        Flink(folder, *run, "--", f"--parallelism={parallelism}", f"--sdk_worker_parallelism={parallelism}")
    )


def measure(broker, folder, lines, parallelism):
    """Parallelism 0 is the embedded job."""
    load = Load(broker, folder, STAGES, WIDTH, lines, PARTITIONS)
    warm = WARM_STEPS * lines
    live = warm + BACKLOG_STEPS * lines
    load.simulate(live // lines + LIVE_STEPS, lambda _: [])
    backlog = load.pack(warm, live)
    ticks = [load.pack(live + step * lines, live + (step + 1) * lines) for step in range(LIVE_STEPS)]
    wire = Wire(broker)
    with ExitStack() as stack:
        job, rejects = start(stack, folder, parallelism), stack.enter_context(listen(broker, load.rejects))

        def catch_up(*requests):
            wire.send(*requests, load.markers())
            take(rejects, STAGES * PARTITIONS)

        catch_up(*load.pack(0, warm))
        began, used = time.perf_counter(), processor_seconds(job.process.pid)
        catch_up(*backlog)
        rate = STAGES * (live - warm) / (time.perf_counter() - began)
        backlog_cost = (processor_seconds(job.process.pid) - used) / (live - warm)

        time.sleep(3)
        began, used = time.perf_counter(), processor_seconds(job.process.pid)
        for second, requests in enumerate(ticks, 1):
            wire.send(*requests)
            time.sleep(max(0, began + second - time.perf_counter()))
        catch_up()
        live_cost = (processor_seconds(job.process.pid) - used) / (lines * LIVE_STEPS)
        state = checkpoint_bytes(job) / lines
    name = f"Flink, parallelism {parallelism}" if parallelism else "embedded"
    costs = f"{1000 * backlog_cost:.2f} ms | {1000 * live_cost:.2f} ms"
    print(f"| {name} | {rate:,.0f} | {costs} | {state / 1000:.0f} kB |", flush=True)


def main():
    lines = int(sys.argv[1]) if sys.argv[1:] else 200
    jars("kafka"), jars("flink")
    print(
        "| runner | backlog, messages a second | processor for a line's step, backlog | the same, live | state a line |"
    )
    print("| --- " + "| ---: " * 4 + "|")
    with only_loopback(), tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch, "kafka")) as broker:
        for parallelism in (0, 1, 2):
            measure(broker, Path(scratch, str(parallelism)), lines, parallelism)


if __name__ == "__main__":
    main()
