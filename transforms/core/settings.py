"""The plant file's `alignment` and `kafka` sections. Light to import."""

from typing import Annotated, Literal

import msgspec

from stagewatch.charts.core.layout import default_max_silence
from stagewatch.charts.core.times import Duration


class Alignment(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """When a step closes. A duration that is left out follows from the plant's period.

    allowed_lateness: how far a stream may pass the end of a step before a reading for that step is late.
    max_silence: how long a stage may send nothing before it is passed over and reported.
    max_lines: how many lines one embedded job takes on; readings of further lines are rejected.
    max_ahead: how far a stamp may be ahead of this machine's clock; readings beyond that are rejected.
    """

    allowed_lateness: Duration | None = None
    max_silence: Duration | None = None
    max_lines: Annotated[int, msgspec.Meta(ge=1)] = 20_000
    max_ahead: Duration | None = None

    def lateness_ms(self, period_ms: int) -> int:
        return period_ms if self.allowed_lateness is None else int(self.allowed_lateness)

    def silence_ms(self, period_ms: int) -> int:
        return default_max_silence(period_ms) if self.max_silence is None else int(self.max_silence)

    def ahead_ms(self, period_ms: int) -> int:
        return max(600_000, 2 * period_ms) if self.max_ahead is None else int(self.max_ahead)


class Tls(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """PEM files. Without `ca_file` the system's authorities are trusted; `certificate_file` makes TLS mutual."""

    ca_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None
    key_password_env: str | None = None
    key_password_file: str | None = None
    check_hostname: bool = True


class Sasl(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The password is named, by its environment variable or its file, so that these settings hold no secret.

    With OAUTHBEARER the password is the token; or, with `token_url`, the secret of the client called `username`.
    AWS_MSK_IAM and GSSAPI (Kerberos) take the machine's own credentials. `service_name` is the brokers' in Kerberos.
    """

    username: str = ""
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM", "GSSAPI"] = "PLAIN"
    password_env: str | None = None
    password_file: str | None = None
    token_url: str | None = None
    scope: str | None = None
    extensions: dict[str, str] = {}
    service_name: str = "kafka"


class SchemaRegistry(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A registry with Confluent's API. The password is named as for `sasl`; `ca_file` is the authority for https."""

    url: str
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    ca_file: str | None = None


class KafkaSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Topics default to `PLANT.alarms`, `.rejects`, `.commands`, `.status` and `.plots`.

    group: `stagewatch.PLANT` by default.
    bootstrap_servers: `host:port`, or several with commas between. `${VARIABLE}` is expanded on connecting.
    start: where a job without a checkpoint begins to read.
    checkpoint_every: 5s by default, and 15s on a cluster, where each checkpoint holds every line's whole state.
    client: other settings of Kafka's client, such as `request.timeout.ms`. java_client: more, for clusters only.
    """

    bootstrap_servers: str | tuple[str, ...] = "localhost:9092"
    alarms_topic: str | None = None
    rejects_topic: str | None = None
    scores_topic: str | None = None
    start: Literal["earliest", "latest"] = "earliest"
    group: str | None = None
    checkpoint_every: Duration | None = None
    tls: Tls | None = None
    sasl: Sasl | None = None
    schema_registry: SchemaRegistry | None = None
    commands_topic: str | None = None
    status_topic: str | None = None
    plots_topic: str | None = None
    client: dict[str, bool | int | str] = {}
    java_client: dict[str, bool | int | str] = {}

    def checkpoint_ms(self, on_cluster: bool) -> int:
        return (15_000 if on_cluster else 5000) if self.checkpoint_every is None else self.checkpoint_every
