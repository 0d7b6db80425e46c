"""The plant file's `kafka` section with its defaults, variables and paths worked out. It holds no secret."""

import re
from pathlib import Path
from typing import Any, Literal

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.core.credentials import expand, read_secret, resolved, tls_context
from stagewatch.transforms.core.settings import KafkaSettings, Sasl, SchemaRegistry, Tls
from stagewatch.transforms.kafka.login import login_settings

_SERVER = re.compile(r"(?:\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?")

# Azure Event Hubs needs a request timeout above 20 s, and drops a connection that is idle for 240 s.
COMMON_SETTINGS = {"request_timeout_ms": 30_000, "connections_max_idle_ms": 180_000, "metadata_max_age_ms": 180_000}
# The job's promises rest on these, or they have a key of their own.
_RESERVED = re.compile(
    r"(ssl|sasl|security|group|auto|transactional|metric|key|value)_.*|enable_auto_commit|bootstrap_servers|acks"
    r"|isolation_level|kafka_client|selector|partitioner|socket_options|api_version|.*_(callback|strategy)"
)


class Connection(msgspec.Struct, frozen=True):
    """Passwords are read when they are needed, so that a new one in the same file takes effect on reconnecting."""

    servers: list[str]
    alarms_topic: str
    rejects_topic: str
    scores_topic: str | None
    commands_topic: str
    status_topic: str
    plots_topic: str
    group: str
    start: Literal["earliest", "latest"]
    tls: Tls | None
    sasl: Sasl | None
    schema_registry: SchemaRegistry | None = None
    client: dict[str, Any] = {}  # by kafka-python's names
    java_client: dict[str, Any] = {}

    @classmethod
    def of(cls, kafka: KafkaSettings, plant: str, folder: Path) -> "Connection":
        """Relative paths start from `folder`."""
        name = re.sub(r"[^A-Za-z0-9._-]+", "-", plant)[:200]
        return cls(
            servers=_servers(kafka.bootstrap_servers),
            alarms_topic=kafka.alarms_topic or f"{name}.alarms",
            rejects_topic=kafka.rejects_topic or f"{name}.rejects",
            scores_topic=kafka.scores_topic,
            commands_topic=kafka.commands_topic or f"{name}.commands",
            status_topic=kafka.status_topic or f"{name}.status",
            plots_topic=kafka.plots_topic or f"{name}.plots",
            group=expand(kafka.group or f"stagewatch.{name}", "kafka.group"),
            start=kafka.start,
            tls=None if kafka.tls is None else resolved(kafka.tls, "kafka.tls", folder),
            sasl=None if kafka.sasl is None else resolved(kafka.sasl, "kafka.sasl", folder),
            schema_registry=kafka.schema_registry and resolved(kafka.schema_registry, "kafka.schema_registry", folder),
            client=_client(kafka.client),
            java_client=kafka.java_client,
        )

    @property
    def protocol(self) -> str:
        return ("SASL_" if self.sasl else "") + ("SSL" if self.tls else "PLAINTEXT")

    def password(self) -> str:
        sasl = self.sasl
        secret = read_secret(sasl.password_env, sasl.password_file, "kafka.sasl.password") if sasl else None
        if secret is None:
            raise InputError("kafka.sasl: name the password, with `password_env` or `password_file`")
        return secret

    def key_password(self) -> str | None:
        tls = self.tls
        return read_secret(tls.key_password_env, tls.key_password_file, "kafka.tls.key_password") if tls else None

    def client_settings(self) -> dict[str, Any]:
        """For any of kafka-python's clients. These do hold the secrets."""
        settings: dict[str, Any] = {"bootstrap_servers": self.servers, "security_protocol": self.protocol}
        if self.tls:
            settings["ssl_context"] = tls_context(self.tls, "kafka.tls")
        if self.sasl:
            settings |= login_settings(self.sasl, self.password, encrypted=self.tls is not None)
        return settings


def _client(written: dict[str, Any]) -> dict[str, Any]:
    """No message repeats a value, which may be a secret."""
    if not written:
        return {}
    from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

    defaults = KafkaAdminClient.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG
    settings = {}
    for key, value in written.items():
        name = key.replace(".", "_")
        if _RESERVED.fullmatch(name):
            raise InputError(f"kafka.client.{key}: the job sets this itself")
        if name not in defaults:
            raise InputError(f"kafka.client.{key}: kafka-python has no such setting; is it one for `java_client`?")
        if isinstance(defaults[name], int | float) and isinstance(value, str):
            raise InputError(f"kafka.client.{key}: write a number, or true or false, without quotes")
        settings[name] = value
    return settings


def _servers(written: str | tuple[str, ...]) -> list[str]:
    text = expand(written if isinstance(written, str) else ",".join(written), "kafka.bootstrap_servers")
    servers = [server.strip() for server in text.split(",") if server.strip()] or [""]
    for number, server in enumerate(servers, 1):
        found = _SERVER.fullmatch(server)
        if not found or int(found[1] or 0) > 65535:  # it is not shown, since a URL may hold a password
            raise InputError(f"kafka.bootstrap_servers: server {number} is not written as host:port")
    return servers
