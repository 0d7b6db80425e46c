"""Asks a schema registry, and waits while it is away: a message is not at fault for that."""

import base64
import http.client
import json
import logging
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.core.credentials import read_secret
from stagewatch.transforms.core.settings import SchemaRegistry
from stagewatch.transforms.kafka.clients import Trouble
from stagewatch.transforms.kafka.connection import Connection

log = logging.getLogger(__name__)
_TIMEOUT_SECONDS = 5
_RETRY_SECONDS = 1
_MOST_BYTES = 8 << 20
_NO_SUCH_SCHEMA = (40401, 40402, 40403)  # subject, version, id; any other 404 is a wrong address


class RegistryAway(InputError):
    """The registry gave no answer that could be used, and the caller did not wait for one."""


def always() -> bool:
    return True


def never() -> bool:
    return False


class RegistryClient:
    """Call it with a path, as a decoder does. It asks again and again for as long as `keep_waiting` says so.

    The password is read for each request, unless `carry_password` makes it travel with this object to a worker.
    """

    def __init__(
        self, settings: SchemaRegistry, keep_waiting: Callable[[], bool] = never, carry_password: bool = False
    ) -> None:
        self._settings = settings
        self._keep_waiting = keep_waiting
        self._url = _checked_url(settings.url)
        self._authority = _authority(settings.ca_file)
        password = self._read_password()
        self._carried_password = password if carry_password else None

    def __call__(self, path: str) -> bytes | None:
        trouble = Trouble(log, "the schema registry answers again")
        while True:
            try:
                answer = self._get(path)
            except InputError as error:
                if not self._keep_waiting():
                    raise RegistryAway(str(error)) from None
                trouble.note(str(error))
                time.sleep(_RETRY_SECONDS)
            else:
                trouble.clear()
                return answer

    def _get(self, path: str) -> bytes | None:
        accepted = "application/vnd.schemaregistry.v1+json, application/json"
        request = urllib.request.Request(f"{self._url}/{path}", headers={"Accept": accepted})
        if password := self._carried_password or self._read_password():
            login = base64.b64encode(f"{self._settings.username}:{password}".encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {login}")
        context = ssl.create_default_context(cadata=self._authority) if request.type == "https" else None
        place = f"the schema registry at {self._url}"
        try:
            try:
                response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS, context=context)
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                status, body = response.status, response.read(_MOST_BYTES)
        except (OSError, http.client.HTTPException) as error:
            raise InputError(f"cannot reach {place}: {getattr(error, 'reason', error)}") from None
        answer = _as_object(body)
        if status == 200 and "schema" in answer:
            return body
        if status == 404 and answer.get("error_code") in _NO_SUCH_SCHEMA:
            return None
        if status in (401, 403):
            raise InputError(f"{place} refuses the login (HTTP {status}); check its `username` and password")
        raise InputError(f"{place} answers {path} with HTTP {status} and no schema; check its `url`")

    def _read_password(self) -> str | None:
        settings = self._settings
        password = read_secret(settings.password_env, settings.password_file, "kafka.schema_registry.password")
        if (password is None) != (settings.username is None):
            raise InputError("kafka.schema_registry: `username` goes together with `password_env` or `password_file`")
        return password


def registry_for(
    connection: Connection, keep_waiting: Callable[[], bool] = never, carry_password: bool = False
) -> RegistryClient | None:
    settings = connection.schema_registry
    return RegistryClient(settings, keep_waiting, carry_password) if settings else None


def _checked_url(url: str) -> str:
    """No message repeats a wrong one, which may hold a password."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or parts.query or parts.fragment or not url.isascii() or " " in url or not url.isprintable():
        raise InputError("kafka.schema_registry.url: write an address such as http://registry:8081")
    if "@" in url:
        raise InputError("kafka.schema_registry.url: give the login as `username` and `password_env`, not in the url")
    return url.rstrip("/")


def _authority(path: str | None) -> str | None:
    if path is None:
        return None
    try:
        text = Path(path).read_text(encoding="ascii", errors="ignore")
        ssl.create_default_context(cadata=text or "none")
    except OSError as error:
        raise InputError(f"kafka.schema_registry.ca_file: {path} cannot be used: {error.strerror or error}") from None
    return text


def _as_object(body: bytes) -> dict[str, object]:
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}
