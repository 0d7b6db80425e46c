"""`bridge` between a real Mosquitto and a real Kafka."""

import os
import subprocess

import pytest
import yaml

from stagewatch.pipeline.plant_file import load_plant
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.messages.decoder import Decoder
from support import require, stagewatch
from support.broker import Broker, free_port, unique
from support.messages import batch, samples
from support.mqtt import PROGRAM, EdgeNode, Mosquitto
from support.operating import request, started
from support.secured import KEY_PASSWORD, PASSWORD, issue

BARE = {"type": "json", "tag_from_key": True, "time_from": "record", "tag_pattern": "mill/{sensor}"}


def write_plant(folder, kafka, form=BARE, **mqtt):
    topic = unique("readings")
    kafka.create(topic, partitions=3)
    stages = [{"name": "mixer", "topic": topic, "format": form, "sensors": ["FLOW"]}]
    sections = {"mqtt": {"subscribe": "mill/#"} | mqtt, "kafka": {"bootstrap_servers": kafka.address}}
    (folder / "plant.yaml").write_text(yaml.safe_dump({"plant": "mill", "period": "1s", "stages": stages} | sections))
    return load_plant(folder / "plant.yaml")


def readings(kafka, plant):
    """(time, value), as the monitor would read them."""
    topic = plant.feeds[0].topic
    records = kafka.read(topic)
    assert {record.partition for record in records} <= {0}
    messages = batch([(each.key, each.value) for each in records], topic, times=[each.timestamp for each in records])
    found = samples(plant.layout, Decoder(plant.layout, plant.feeds).decode(messages).readings)
    return [(time, value) for _, time, _, value in found]


def values(kafka, plant):
    """Without repeats, which any restart may cause."""
    return list(dict.fromkeys(value for _, value in readings(kafka, plant)))


def flows(numbers):
    return [("mill/FLOW", str(number)) for number in numbers]


def metric(port, name):
    lines = request(f"http://127.0.0.1:{port}/metrics")[1].splitlines()
    return next((float(line.split()[1]) for line in lines if line.startswith(f"stagewatch_bridge_{name} ")), None)


def test_no_message_is_lost_through_restarts_of_mosquitto_kafka_and_the_bridge(tmp_path):
    port = free_port()
    health = f"http://127.0.0.1:{port}/health"
    with Mosquitto(tmp_path) as mosquitto, Broker(tmp_path / "kafka") as kafka:
        plant = write_plant(tmp_path, kafka, url=mosquitto.url)
        command = tmp_path, "bridge", "plant.yaml", "--metrics", port, "--buffer", 0.02
        with started(*command) as bridge:
            bridge.wait_for(lambda: request(health)[0] == 200)
            mosquitto.publish([*flows(range(50)), ("other/FLOW", "-1")])
            bridge.wait_for(lambda: metric(port, "published_total") == 50)

            mosquitto.stop()
            bridge.wait_for(lambda: mosquitto.url in request(health)[1])
            mosquitto.start()
            mosquitto.publish(flows(range(50, 100)))
            bridge.wait_for(lambda: metric(port, "published_total") >= 100 and not metric(port, "waiting"))

            kafka.stop()
            mosquitto.publish(flows(range(100, 150)))
            bridge.wait_for(lambda: metric(port, "waiting") >= 50 and "Kafka" in request(health)[1])
            arrived = wall_clock()
        mosquitto.publish(flows(range(150, 500)))  # the bridge has been killed; this fills its buffer
        with started(*command) as bridge:
            bridge.wait_for(lambda: (metric(port, "buffer_used") or 0) >= 1)
            mosquitto.publish(flows(range(500, 900)))
            bridge.wait_for(lambda: "buffer is full" in request(health)[1])
            assert metric(port, "waiting") < 500 and metric(port, "healthy") == 0
            kafka.start()
            bridge.wait_for(lambda: 899 in values(kafka, plant) and request(health)[0] == 200)
            bridge.stop()
        assert values(kafka, plant) == list(range(900))
        assert min(time for time, value in readings(kafka, plant) if value == 149) <= arrived


def test_a_sparkplug_node_is_asked_for_a_rebirth_when_its_birth_or_a_message_was_missed(tmp_path, broker):
    node = EdgeNode()
    with Mosquitto(tmp_path) as mosquitto, mosquitto.client(node.prepare):
        plant = write_plant(tmp_path, broker, "sparkplug", url=mosquitto.url, subscribe="spBv1.0/Mill/#")
        assert node.subscribed.wait(60)
        node.birth()
        with started(tmp_path, "bridge", "plant.yaml") as bridge:
            bridge.wait_for(lambda: "following" in bridge.log)
            node.change(1.0)  # its alias means nothing without the birth
            bridge.wait_for(lambda: values(broker, plant) == [1])
            node.change(2.0)
            bridge.wait_for(lambda: values(broker, plant) == [1, 2])
            bridge.stop()
        node.change(3.0, lost=True)
        with started(tmp_path, "bridge", "plant.yaml") as bridge:  # the node stays quiet, but is remembered
            bridge.wait_for(lambda: values(broker, plant) == [1, 2, 3])
            bridge.stop()
    assert node.commands == ["spBv1.0/Mill/NCMD/edge"] * 2


def test_a_retained_value_is_taken_once_and_a_message_too_large_for_kafka_holds_up_no_other(tmp_path, broker):
    with Mosquitto(tmp_path) as mosquitto:
        plant = write_plant(tmp_path, broker, url=mosquitto.url)
        mosquitto.publish(flows([1]), retain=True)
        for number in (2, 3):
            with started(tmp_path, "bridge", "plant.yaml") as bridge:
                bridge.wait_for(lambda: "following" in bridge.log)
                mosquitto.publish([("mill/photo", bytes(2_000_000)), *flows([number])])
                bridge.wait_for(lambda number=number: number in values(broker, plant))
                bridge.stop()
    assert "dropped a message of mill/photo" in bridge.log
    assert [value for _, value in readings(broker, plant)] == [1, 2, 3]


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    require(PROGRAM, "Mosquitto is not installed")
    folder = tmp_path_factory.mktemp("mosquitto")
    authority = issue(folder, "authority")
    issue(folder, "broker", authority)
    issue(folder, "client", authority, KEY_PASSWORD)
    subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "users", "me", PASSWORD], check=True)
    files = {"cafile": "authority.pem", "certfile": "broker.pem", "keyfile": "broker.key", "password_file": "users"}
    with Mosquitto(
        folder, "require_certificate true", *(f"{key} {folder / file}" for key, file in files.items())
    ) as up:
        tls = {"ca_file": "authority.pem", "certificate_file": "client.pem", "key_file": "client.key"}
        settings = {"url": up.url.replace("mqtt", "mqtts"), "username": "me", "password_env": "MQTT_PASSWORD"}
        yield up, settings | {"tls": tls | {"key_password_env": "KEY_PASSWORD"}}


def test_it_logs_in_over_mutual_tls(secured, broker, monkeypatch):
    def log_in(client):
        files = (str(mosquitto.folder / name) for name in ("authority.pem", "client.pem", "client.key"))
        client.tls_set(*files, keyfile_password=KEY_PASSWORD)
        client.username_pw_set("me", PASSWORD)

    mosquitto, settings = secured
    monkeypatch.setenv("MQTT_PASSWORD", PASSWORD)
    monkeypatch.setenv("KEY_PASSWORD", KEY_PASSWORD)
    plant = write_plant(mosquitto.folder, broker, **settings)
    with started(mosquitto.folder, "bridge", "plant.yaml") as bridge:
        bridge.wait_for(lambda: "following" in bridge.log)
        mosquitto.publish(flows([41.2]), log_in)
        bridge.wait_for(lambda: values(broker, plant) == [41.2])
        bridge.stop()
    stored = b"".join(file.read_bytes() for file in (mosquitto.folder / "bridge-state").iterdir())
    assert PASSWORD not in bridge.log and PASSWORD.encode() not in stored


@pytest.mark.parametrize(
    ("change", "cause"), [({}, "refused the connection or the login"), ({"tls": {}}, "not trusted")]
)
def test_a_wrong_password_or_an_unknown_authority_ends_it_at_the_start(secured, broker, change, cause):
    mosquitto, settings = secured
    write_plant(mosquitto.folder, broker, **settings | change)
    environment = os.environ | {"MQTT_PASSWORD": "not-the-one", "KEY_PASSWORD": KEY_PASSWORD}
    said = stagewatch("bridge", "plant.yaml", cwd=mosquitto.folder, env=environment, status=2, timeout=120).stderr
    assert cause in said and "not-the-one" not in said
