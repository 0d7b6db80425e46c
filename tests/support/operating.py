"""Records as a running job publishes them, and the commands that read them as processes."""

import json
import signal
import subprocess
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import msgspec

from stagewatch.charts.core.alarms import Alarm, ChartSignal, FaultyStage, FaultyVariable
from stagewatch.charts.core.times import format_instant
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import JobState, OpenEpisode
from stagewatch.transforms.core.status import Heartbeat
from support import COMMAND
from support.broker import wait_for

NOON = 1_767_268_800_000  # 2026-01-01T12:00:00Z


def at(minutes):
    return format_instant(NOON + round(minutes * 60_000))


def alarm(name, event="raised", minutes=0, stage="mixer", sensor="flow", unit="t/h", **fields):
    """As JSON, `minutes` after noon."""
    fault = fields.get("fault", "sensor_bias")
    usual = {
        "category": "process",
        "plant": "mill",
        "line": "a",
        "onset": at(minutes - 1),
        "fault": fault,
        "stages": (FaultyStage(stage, 1e-9),),
        "variables": (FaultyVariable(sensor, stage, 2.5, unit, fault, at(minutes - 1)),),
        "charts": (ChartSignal("glrt", 12.0, 6.0),),
        "model": "abc123",
        "message": f"{sensor} in {stage} reads 2.5 {unit} high.",
        "reason": "normal" if event == "cleared" else None,
    }
    return Alarm(id=name, event=event, time=at(minutes), **usual | fields).to_json()


def heartbeat(seconds_ago=0, **fields):
    """It promises the next only in an hour, so that a slow test does not see it go stale."""
    time = format_instant(wall_clock() - 1000 * seconds_ago)
    usual = {"plant": "mill", "model": "abc123", "lines": 1, "every_seconds": 3600}
    return msgspec.json.encode(Heartbeat(time=time, started=time, runner="embedded", **usual | fields))


def publish_state(site, *records, seconds_ago=0, **fields):
    """As a job would that holds open the episodes of these records."""
    episodes = [OpenEpisode.after(msgspec.json.decode(record, type=Alarm), None) for record in records]
    beat = msgspec.json.decode(heartbeat(seconds_ago, **fields), type=Heartbeat)
    for key, value in JobState(heartbeat=beat, episodes=episodes).to_records():
        site.broker.send(site.topics["status"], [value], key)


def request(url, body=None, **headers):
    """The status and the text, or (None, "") while nothing listens."""
    data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, data, headers), timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Process:
    def __init__(self, folder, command):
        self._log = folder / f"log-{len(list(folder.glob('log-*')))}"
        with self._log.open("w") as file:
            self.process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=file, stderr=file)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, condition, seconds=120):
        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_for(holds, seconds, lambda: f"a process that logged:\n{self.log}")

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0 and "Traceback" not in self.log, self.log


def started(folder, *arguments):
    """`stagewatch` in the background. Leaving its `with` block kills it."""
    return Process(folder, [COMMAND, *arguments])


@contextmanager
def receiver():
    """A web server that keeps what is posted to it in `taken`, while its `status` is 200."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = server.status(body) if callable(server.status) else server.status
            server.headers = self.headers
            (server.taken if status == 200 else server.refused).append(body)
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.taken, server.refused = 200, [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
