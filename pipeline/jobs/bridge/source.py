"""What the bridge asks of a plant's server, whatever its protocol."""

from collections import Counter
from collections.abc import Mapping
from importlib.util import find_spec
from typing import NamedTuple, Protocol
from urllib.parse import urlsplit

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.bridge.spool import Spool
from stagewatch.transforms.kafka.stop import Stop

_LIBRARIES = {"opcua": "asyncua", "mqtt": "paho"}


class Disconnected(Exception):
    """The server cannot be reached, or has been lost. That may pass."""


class SourceStatus:
    """What a source tells of itself. `problem` needs a person, though readings come."""

    def __init__(self) -> None:
        self.connected = False
        self.problem: str | None = None
        self.counts: Counter[str] = Counter()


class PlantServer(Protocol):
    status: SourceStatus

    def follow(self, spool: Spool, stop: Stop) -> None:
        """Connect, and fill the spool until `stop`. Raises `Disconnected`, `SpoolFull`, or `InputError` if refused."""


class ServerAddress(NamedTuple):
    scheme: str
    host: str
    port: int
    url: str

    @classmethod
    def parse(cls, url: str, key: str, ports: Mapping[str, int]) -> "ServerAddress":
        """`ports` has each scheme's usual port. No error repeats the address, which may hold a password."""
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname, parts.port
            usable = parts.scheme in ports and host and host.encode("idna")
        except ValueError:
            usable = False
        if "@" in url:
            raise InputError(f"{key}: leave the login out of the address; give `username`, and `password_env`")
        if not (usable and host):
            raise InputError(f"{key}: write it as {' or '.join(f'{name}://HOST:{ports[name]}' for name in ports)}")
        if port is None:
            port = ports[parts.scheme]
            parts = parts._replace(netloc=f"{parts.netloc.removesuffix(':')}:{port}")
        return cls(parts.scheme, host, port, parts.geturl())


def require_extra(extra: str) -> None:
    if not find_spec(_LIBRARIES[extra]):
        raise InputError(f"this needs a library that is not installed: pip install 'stagewatch[{extra}]'")
