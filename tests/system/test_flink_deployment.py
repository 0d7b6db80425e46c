"""The manifest's job with high availability, and a local Flink that no other host can reach."""

import contextlib
import functools
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support import COMMAND, ROOT
from support.broker import Broker, free_port
from support.cluster import Flink, jars, own_network  # noqa: F401
from support.operating import Process
from support.streaming import STILL_OPEN, Site, expected, readings

pytestmark = pytest.mark.usefixtures("own_network")
VALUES = readings(400)
REACHED = """
import socket, sys
print(*(port for port in sys.argv[1:] if socket.socket().connect_ex(("10.0.0.1", int(port))) == 0))
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
    monkeypatch.setenv("PATH", str(Path(COMMAND).parent), prepend=os.pathsep)
    with Broker(tmp_path / "kafka") as broker:
        made = Site(broker, tmp_path, kafka={"checkpoint_every": "1s"})
        made.send(VALUES, range(120))  # which ends inside a fault
        yield made


def test_the_manifests_job_outlives_its_jobmanager(site):
    """As the operator would start it, but for the paths, the workers' address, and ZooKeeper in Kubernetes' place."""
    folder, own, keeper = site.folder, jars("flink"), free_port()
    job = yaml.safe_load((ROOT / "deploy/flink/deployment.yaml").read_text())["spec"]["job"]
    assert (Path(own) / Path(job["jarURI"]).name).exists()
    settings = {
        "high-availability.type": "zookeeper",
        "high-availability.zookeeper.quorum": f"127.0.0.1:{keeper}",
        "high-availability.zookeeper.client.session-timeout": "10s",
        "zookeeper.sasl.disable": True,
        "high-availability.storageDir": (folder / "ha").as_uri(),
        "execution.checkpointing.dir": (folder / "checkpoints").as_uri(),
        "jobmanager.rpc.address": "127.0.0.1",
        "rest.address": "127.0.0.1",
        "taskmanager.host": "127.0.0.1",
        "taskmanager.numberOfTaskSlots": 2,
        "taskmanager.cpu.cores": 2,
    }
    sizes = "task.heap", "task.off-heap", "framework.heap", "framework.off-heap", "managed", "jvm-metaspace"
    parts = [f"{name}.size" for name in sizes] + ["network.min", "network.max", "jvm-overhead.min", "jvm-overhead.max"]
    settings |= {f"taskmanager.memory.{part}": "256m" for part in parts}  # Flink's scripts would work these out
    (folder / "config.yaml").write_text(yaml.safe_dump(settings))
    (folder / "zoo.cfg").write_text(f"clientPort={keeper}\ndataDir={folder / 'zoo'}\nadmin.enableServer=false\n")
    opened = [f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in ("lang", "util")]  # as Flink's scripts do
    java = ["java", *opened, f"-Djava.io.tmpdir={folder}", "-cp", f"{own}/*"]
    zookeeper = [*java, "org.apache.flink.runtime.zookeeper.FlinkZooKeeperQuorumPeer", "--zkConfigFile", "zoo.cfg"]
    task_manager = [*java, "org.apache.flink.runtime.taskexecutor.TaskManagerRunner", "--configDir", folder]
    with (
        runpy.run_path(ROOT / "deploy/flink/supervise.py")["worker_pool"]() as pool,
        Process(folder, [*zookeeper, "--peerId", 1]),
        Process(folder, task_manager) as tasks,
    ):
        places = {"/stagewatch/": f"{folder}/", "/opt/beam/jars": own, "localhost:50000": pool}
        arguments = [functools.reduce(lambda text, p: text.replace(*p), places.items(), each) for each in job["args"]]
        command = [*java, ROOT / "tests/support/ApplicationCluster.java", folder, job["entryClass"], *arguments]
        with Process(folder, command) as first:
            tasks.wait_for(lambda: "Successful registration" in tasks.log, 600)
            first.wait_for(lambda: site.alarms() == expected(VALUES[: 120 - STILL_OPEN]), 600)
            done = first.log.count("Completed checkpoint")
            first.wait_for(lambda: first.log.count("Completed checkpoint") >= done + 2)
        site.send(VALUES, range(120, 400))
        with Process(folder, command) as second:
            second.wait_for(lambda: "was recovered successfully" in second.log, 600)
            second.wait_for(lambda: site.alarms() == expected(VALUES[:-STILL_OPEN]), 600)
            assert "Restoring job" in second.log


@contextlib.contextmanager
def another_host():
    """A second network, wired to this one at 10.0.0.1. Yields the command that runs another there."""
    with subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], stdin=-1, stdout=-1) as host:
        host.stdout.readline()
        there = ["nsenter", f"--target={host.pid}", "--net"]
        subprocess.run(["ip", "link", "add", "near", "type", "veth", "peer", "far", "netns", str(host.pid)], check=True)
        for place, name, address in ([], "near", "10.0.0.1/24"), (there, "far", "10.0.0.2/24"):
            subprocess.run([*place, "ip", "address", "add", address, "dev", name], check=True)
            subprocess.run([*place, "ip", "link", "set", name, "up"], check=True)
        yield there


def test_no_other_host_can_reach_a_port_of_a_local_flink(site):
    """Each port is tried as it appears, since the expansion service runs only while the job is built."""
    tried, reached, control = set(), set(), str(free_port())

    def try_new_ports():
        listed = subprocess.run(["ss", "-Hltn"], capture_output=True, text=True, check=True).stdout
        if new := {line.split()[3].rpartition(":")[2] for line in listed.splitlines()} - tried:
            command = [*there, sys.executable, "-c", REACHED, *new]
            reached.update(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
            tried.update(new)

    run = ("run", "plant.yaml", "--model", "plant.model", "--state", "state")
    with another_host() as there, socket.create_server(("10.0.0.1", int(control))), Flink(site.folder, *run) as job:
        job.wait_for(lambda: try_new_ports() or (job.checkpoints and site.alarms()))
    assert len(tried) >= 10
    assert reached == {control}
