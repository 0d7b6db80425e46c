"""The plant file's `opcua` and `mqtt` sections, which say where `bridge` takes the readings from."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import Duration
from stagewatch.transforms.core.settings import Tls

_TOPIC_FILTER = re.compile(r"(?:(?:\+|[^/+#\0]*)/)*(?:[+#]|[^/+#\0]*)")
_Text = Annotated[str, Meta(min_length=1, max_length=4096)]
_Filters = Annotated[tuple[_Text, ...], Meta(min_length=1)]


class OpcUaSettings(Struct, frozen=True):
    """An OPC UA server. A sensor's tag is its path below `folder`, unless `tags` gives another path or a NodeId.

    lines: the copies of the plant; each name takes the place of `{line}` in `folder` and `tags`.
    wait: how long after the end of a step its readings may still reach the server.
    fingerprint, ca_file: the SHA-256 of the server's certificate, or the authority that issued it.
    certificate_file, key_file: this application's own. user_*: a user's, to log in without a password.
    """

    url: str
    folder: str = ""
    tags: dict[str, _Text] = {}
    lines: tuple[Annotated[str, Meta(min_length=1, max_length=256)], ...] = ()
    sample_every: Duration | None = None
    wait: Duration = Duration(2000)
    fill_up_to: Duration = Duration(86_400_000)
    accept_uncertain: bool = False
    security: Literal["encrypt", "sign", "none"] = "encrypt"
    fingerprint: str | None = None
    ca_file: str | None = None
    check_certificate: bool = True
    certificate_file: str | None = None
    key_file: str | None = None
    key_password_env: str | None = None
    key_password_file: str | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    user_certificate_file: str | None = None
    user_key_file: str | None = None

    def __post_init__(self) -> None:
        if bool(self.lines) != any("{line}" in text for text in (self.folder, *self.tags.values())):
            raise InputError("`lines` and a {line} in `folder` or `tags` go together, as in folder: 'Mill/{line}'")
        for pair in (("certificate_file", "key_file"), ("user_certificate_file", "user_key_file")):
            if len({getattr(self, key) is None for key in pair}) > 1:
                raise InputError("`{}` and `{}` go together".format(*pair))
        if self.username and self.user_certificate_file:
            raise InputError("log in with either `username` or `user_certificate_file`")
        if self.security == "none" and (self.fingerprint or self.ca_file):
            raise InputError("with `security: none` the server does not prove who it is, so no certificate is checked")
        _check_login(self)


class MqttSettings(Struct, frozen=True):
    """An MQTT broker. `subscribe` lists topic filters, or gives such a list for each of the stages' Kafka topics.

    rebirth: whether a Sparkplug node may be asked to send its birth messages again.
    """

    url: str
    subscribe: _Filters | dict[str, _Filters]
    client_id: str | None = None
    rebirth: bool = True
    tls: Tls | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None

    def __post_init__(self) -> None:
        for filters in self.subscribe.values() if isinstance(self.subscribe, dict) else [self.subscribe]:
            for text in filters:
                if not _TOPIC_FILTER.fullmatch(text):
                    raise InputError(f"{text[:60]!r} is no topic filter: + stands for a whole level, and # ends one")
        _check_login(self)


def _check_login(settings: OpcUaSettings | MqttSettings) -> None:
    if (settings.password_env or settings.password_file) and not settings.username:
        raise InputError("a password needs `username`")
