"""A real Mosquitto on loopback, and a Sparkplug edge node for it."""

import getpass
import os
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from stagewatch.transforms.core.clock import wall_clock
from support import require
from support.broker import free_port, wait_for
from support.messages import metric, wire

PROGRAM = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


class Mosquitto:
    """It keeps its sessions over a restart. `settings` are further lines of its configuration."""

    def __init__(self, folder, *settings):
        self.folder, self.port, self._process = folder, free_port(), None
        self.url = f"mqtt://127.0.0.1:{self.port}"
        usual = [f"user {getpass.getuser()}", "persistence true", f"persistence_location {folder}/"]
        lines = [*usual, f"listener {self.port} 127.0.0.1", *(settings or ["allow_anonymous true"])]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        require(PROGRAM, "Mosquitto is not installed")
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with (self.folder / "mosquitto.log").open("a") as log:
            self._process = subprocess.Popen([PROGRAM, "-c", self.folder / "mosquitto.conf"], stdout=log, stderr=log)
        wait_for(self._listens)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def _listens(self):
        assert self._process.poll() is None, (self.folder / "mosquitto.log").read_text()
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", self.port))

    @contextmanager
    def client(self, prepare=lambda client: None):
        client = Client(CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(1, 1)
        prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            wait_for(client.is_connected)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def publish(self, messages, prepare=lambda client: None, **options):
        """Each (topic, payload), and wait until the broker has them."""
        with self.client(prepare) as client:
            for sent in [client.publish(*message, qos=1, **options) for message in messages]:
                sent.wait_for_publish(60)


class EdgeNode:
    """`Mill/edge`, whose device `Mixer` sends FLOW by its alias. `commands` has all that was sent to it."""

    REBIRTH = wire(1, "Node Control/Rebirth")

    def __init__(self):
        self.flow, self.commands, self.subscribed = 0.0, [], threading.Event()
        self._client, self._number, self._lock = None, 0, threading.Lock()

    def prepare(self, client):
        self._client = client
        client.on_connect = lambda *_: client.subscribe([("spBv1.0/+/NCMD/#", 1), ("spBv1.0/+/DCMD/#", 1)])
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_message = self._command

    def birth(self):
        with self._lock:
            self._number = 0
            self._send("NBIRTH/edge", metric(name="bdSeq", datatype=8, long=0))
            self._send("DBIRTH/edge/Mixer", metric(name="FLOW", alias=7, datatype=10, double=self.flow))

    def change(self, flow, lost=False):
        with self._lock:
            self.flow = flow
            self._number += lost
            if not lost:
                self._send("DDATA/edge/Mixer", metric(alias=7, double=flow))

    def _send(self, topic, metrics):
        self._client.publish(f"spBv1.0/Mill/{topic}", wire(1, wall_clock()) + metrics + wire(3, self._number % 256))
        self._number += 1

    def _command(self, _client, _data, message):
        self.commands.append(message.topic)
        is_true = message.payload.endswith(wire(4, 11) + wire(14, 1))
        if message.topic == "spBv1.0/Mill/NCMD/edge" and self.REBIRTH in message.payload and is_true:
            self.birth()
