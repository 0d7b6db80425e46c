"""The port that `run`, `notify` and `bridge` serve their metrics and probes on."""

import socket

import pytest
from prometheus_client import CollectorRegistry, Gauge

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.web.metrics import metrics_port
from support.broker import free_port
from support.operating import request


@pytest.fixture(scope="module")
def url():
    registry = CollectorRegistry()
    Gauge("flow", "A flow.", registry=registry).set(2.5)
    probes = {"/live": lambda: None, "/ready": lambda: "no <broker>"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STAGEWATCH_HOST_NAMES", "Plant.example, other.example")
        with metrics_port(str(free_port()), registry, probes) as address:
            yield address


def test_metrics_and_probes_are_served_on_loopback(url):
    assert url.startswith("http://127.0.0.1:")
    assert "flow 2.5" in request(f"{url}metrics")[1]
    assert [request(url + path) for path in ("live", "ready", "")] == [
        (200, "ok\n"),
        (503, "no <broker>\n"),
        (404, "see /metrics, /live, /ready\n"),
    ]


@pytest.mark.parametrize("path", ["metrics", "live"])
def test_only_the_servers_own_names_are_answered(url, path):
    own = ["localhost:1", "[::1]:1", "plant.example", "other.example:80", socket.gethostname()]
    foreign = ["elsewhere.example", "localhost.elsewhere.example", "["]
    assert [request(url + path, Host=host)[0] for host in own + foreign] == [200] * 5 + [403] * 3
    assert "STAGEWATCH_HOST_NAMES" in request(url + path, Host=foreign[0])[1]


def test_an_address_that_cannot_be_used_is_named_with_the_cause(url):
    taken = url.rstrip("/").rpartition(":")[2]
    for address, cause in {taken: "cannot listen there: Address already in use$", "70000": "write a port"}.items():
        with pytest.raises(InputError, match=f"--metrics {address}: {cause}"), metrics_port(address, None):
            pass
