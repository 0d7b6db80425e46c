"""How a cluster's Python workers reach Kafka, for all that KafkaIO does not do."""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from stagewatch.transforms.core.credentials import read_secret
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.side import SidePublisher


class Access(NamedTuple):
    """The job's connection, as JSON, and the files that travel with it, by their section and key."""

    settings: bytes
    files: tuple[tuple[str, str, bytes], ...]

    @classmethod
    def of(cls, connection: Connection, secrets_in_graph: bool) -> "Access":
        """Certificates always travel. Keys and passwords stay names, unless `secrets_in_graph`."""
        files = []
        if tls := connection.tls:
            for key in ("ca_file", "certificate_file", "key_file"):
                data = Path(path).read_bytes() if (path := getattr(tls, key)) else b""
                if data and (secrets_in_graph or b"PRIVATE KEY" not in data):
                    files.append(("tls", key, data))
        if secrets_in_graph:
            if password := connection.key_password():
                files.append(("tls", "key_password_file", password.encode()))
            if (sasl := connection.sasl) and (
                password := read_secret(sasl.password_env, sasl.password_file, "kafka.sasl.password")
            ):
                files.append(("sasl", "password_file", password.encode()))
        return cls(msgspec.json.encode(connection), tuple(files))


@cache
def connection_of(access: Access) -> Connection:
    """On a worker. Python's TLS reads only files, so those that travelled go to a folder that others cannot read."""
    settings: dict[str, Any] = msgspec.json.decode(access.settings)
    if access.files:
        folder = Path(tempfile.mkdtemp(prefix="stagewatch-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for section, key, data in access.files:
            (folder / key).write_bytes(data)
            settings[section][key] = str(folder / key)
            if "password" in key:
                settings[section][key.replace("_file", "_env")] = None
    return msgspec.convert(settings, Connection)


@cache
def publisher_of(access: Access, topic: str) -> SidePublisher:
    """One for all of a worker's threads."""
    return SidePublisher(connection_of(access), topic)
