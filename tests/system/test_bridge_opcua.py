"""`bridge` between a real OPC UA server and a real Kafka."""

import threading
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import yaml

from stagewatch.charts.core.times import nearest_step, parse_instant
from stagewatch.transforms.core.clock import wall_clock
from support import stagewatch
from support.broker import Broker, free_port, unique
from support.opcua import OpcUaServer, data_value
from support.operating import request, started

PERIOD = 200
VARIABLES = {"Mill/FLOW": 0.0, "Mill/Dryer/HEAT": 80.0, "Mill/SET_POINT": 5.0}


def write_plant(folder, server, kafka, sensors=("FLOW",), **opcua):
    topics = unique("mixer"), unique("dryer")
    kafka.create(*topics)
    stages = [{"name": "mixer", "topic": topics[0], "sensors": list(sensors)}]
    stages.append({"name": "dryer", "topic": topics[1], "sensors": ["HEAT"]})
    usual = {"url": server.url, "fingerprint": server.fingerprint, "folder": "Mill", "tags": {"HEAT": "Dryer/HEAT"}}
    plant = {"plant": "mill", "period": f"{PERIOD}ms", "stages": stages, "inputs": ["SET_POINT"]}
    sections = {"opcua": usual | opcua, "kafka": {"bootstrap_servers": kafka.address}}
    (folder / "plant.yaml").write_text(yaml.safe_dump(plant | sections))
    return topics


def by_step(kafka, topic):
    return {nearest_step(parse_instant(record["time"]), PERIOD): record for record in kafka.records(topic)}


def step_now():
    return nearest_step(wall_clock(), PERIOD)


@contextmanager
def running_plant(server):
    """FLOW is the number of each step, stamped 7 ms into it."""

    def run():
        step = step_now()
        while not done.wait(max(0, (step * PERIOD + 7) / 1000 - time.time())):
            server.write({"Mill/FLOW": float(step)}, step * PERIOD + 7)
            step += 1

    done, thread = threading.Event(), threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_every_step_arrives_with_its_source_time_through_restarts_of_the_server_kafka_and_the_bridge(tmp_path):
    def catches_up():
        now = step_now()
        bridge.wait_for(lambda: max(by_step(kafka, mixer), default=0) > now and request(health)[0] == 200)

    port = free_port()
    health = f"http://127.0.0.1:{port}/health"
    with Broker(tmp_path / "kafka") as kafka, OpcUaServer(tmp_path, VARIABLES) as server, running_plant(server):
        mixer, dryer = write_plant(tmp_path, server, kafka, wait="6s")
        with started(tmp_path, "bridge", "plant.yaml", "--metrics", port) as bridge:
            catches_up()
            server.stop()
            bridge.wait_for(lambda: server.url in request(health)[1])
            server.start()
            catches_up()
            kafka.stop()
            bridge.wait_for(lambda: "Kafka" in request(health)[1])
        kafka.start()  # the bridge has been killed, with messages in its spool
        with started(tmp_path, "bridge", "plant.yaml", "--metrics", port) as bridge:
            catches_up()
            bridge.stop()
        steps, other = by_step(kafka, mixer), by_step(kafka, dryer)
    assert list(steps) == list(other) == list(range(min(steps), max(steps) + 1))
    for step, record in list(steps.items())[1:]:
        assert record["values"] == {"FLOW": step, "SET_POINT": 5}
        assert parse_instant(record["time"]) == step * PERIOD + 7
        assert other[step]["values"] == {"HEAT": 80}
    assert "the server's history had" in bridge.log


def test_a_bad_status_a_wrong_clock_a_missing_tag_and_a_gap_without_history_are_all_told(tmp_path, broker):
    def sent(**wanted):
        return bridge.wait_for(lambda: [each for each in broker.records(dryer) if each["values"] == wanted])[0]

    port = free_port()
    with OpcUaServer(tmp_path, VARIABLES, no_history=VARIABLES) as server:
        _, dryer = write_plant(tmp_path, server, broker, ["FLOW", "FLOV"], wait="500ms")
        with started(tmp_path, "bridge", "plant.yaml", "--metrics", port) as bridge:
            assert "status" not in sent(HEAT=80)
            status, problem = request(f"http://127.0.0.1:{port}/health")
            assert status == 503 and "FLOV: there is no 'FLOV'; did you mean 'FLOW'?" in problem

            server.write({"Mill/Dryer/HEAT": 81.0}, wall_clock() - 7_200_000, "BadSensorFailure")
            assert sent(HEAT=None)["status"] == {"HEAT": "BadSensorFailure"}
            for value, hours in ((82.0, 1), (83.0, -1)):
                server.write({"Mill/Dryer/HEAT": value}, wall_clock() + hours * 3_600_000, received=wall_clock())
                assert abs(parse_instant(sent(HEAT=value)["time"]) - wall_clock()) < 600_000
            assert "check its device's clock" in bridge.log

            server.stop()
            down = step_now() + 1
            bridge.wait_for(lambda: step_now() > down + 5)
            server.variables["Mill/FLOV"] = 1.0
            server.start()
            bridge.wait_for(lambda: max(by_step(broker, dryer)) > down)
            assert request(f"http://127.0.0.1:{port}/health")[0] == 200
            bridge.stop()
    assert not by_step(broker, dryer).keys() & range(down, down + 5)  # no value is made up for the gap
    assert "history had 0 of the" in bridge.log


def test_the_manuals_path_leads_from_a_servers_address_to_an_alarm_on_the_console(tmp_path, broker):
    def raised():
        server.write({"Mill/FLOW": random.normal(60, 1), "Mill/HEAT": random.normal(80, 1)})
        return '"sensors":["FLOW"]' in request(f"http://127.0.0.1:{port}/state")[1]

    random, port, now = np.random.default_rng(1), free_port(), wall_clock() // 1000 * 1000
    usual = {"Mill/FLOW": 40.0, "Mill/HEAT": 80.0}
    with OpcUaServer(tmp_path, usual) as server, ExitStack() as running:
        for tag, mean in usual.items():
            server.record(tag, [data_value(random.normal(mean, 1), now - 1000 * age) for age in range(1500, 0, -1)])
        settings = "--set", "folder=Mill", "--set", f"fingerprint={server.fingerprint}"
        draft = stagewatch("init", server.url, *settings, cwd=tmp_path).stdout.replace("mill", unique("mill"))
        (tmp_path / "plant.yaml").write_text(f"{draft}\nkafka: {{bootstrap_servers: '{broker.address}'}}\n")
        stagewatch("read", "plant.yaml", "--from", "7d", "--out", "history", cwd=tmp_path)
        stagewatch("fit", "plant.yaml", "history/steps.parquet", "--model", "plant.model", cwd=tmp_path)
        running.enter_context(started(tmp_path, "bridge", "plant.yaml"))
        job = running.enter_context(
            started(tmp_path, "run", "plant.yaml", "--model", "plant.model", "--state", "state")
        )
        running.enter_context(started(tmp_path, "console", "plant.yaml", "--listen", port))
        job.wait_for(raised)
