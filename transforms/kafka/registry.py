"""Asks a schema registry, and waits while it is away: a message is not at fault for that."""

import json
import logging
import ssl
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

import requests
import urllib3
from requests.auth import HTTPBasicAuth

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.core.credentials import read_secret
from stagewatch.transforms.core.settings import SchemaRegistry
from stagewatch.transforms.kafka.clients import Trouble
from stagewatch.transforms.kafka.connection import Connection

log = logging.getLogger(__name__)
_TIMEOUT_SECONDS = 5
_RETRY_SECONDS = 1
_MOST_BYTES = 8 << 20
_ACCEPTED = "application/vnd.schemaregistry.v1+json, application/json"
_NOT_FOUND = (400, 404, 410, 414, 422)
_NO_SUCH_SCHEMA = (40401, 40402, 40403)  # Confluent's codes for a subject, a version and an id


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
        place = f"the schema registry at {self._url}"
        status, body = self._request(path)
        answer = _parsed(body)
        answer = answer if isinstance(answer, dict) else {}
        if status == 200 and ("schema" in answer or len(body) > _MOST_BYTES):
            return body
        # Registries word a refusal in many ways. It is about this schema if the address answers as a registry's does.
        if status in _NOT_FOUND and (answer.get("error_code") in _NO_SUCH_SCHEMA or self._is_registry()):
            return None
        if status in (401, 403):
            raise InputError(f"{place} refuses the login (HTTP {status}); check its `username` and password")
        raise InputError(f"{place} answers {path.partition('?')[0]} with HTTP {status} and no schema; check its `url`")

    def _is_registry(self) -> bool:
        status, body = self._request("schemas/types")
        return status == 200 and isinstance(_parsed(body), list)

    def _request(self, path: str) -> tuple[int, bytes]:
        password = self._carried_password or self._read_password()
        login = HTTPBasicAuth(str(self._settings.username).encode(), password.encode()) if password else None
        with tempfile.NamedTemporaryFile("w", suffix=".pem") as authority:  # a worker has its text, and not its file
            print(self._authority, file=authority, flush=True)
            trusted = authority.name if self._authority else ssl.get_default_verify_paths().cafile or True
            url, headers = f"{self._url}/{path}", {"Accept": _ACCEPTED}
            try:
                with requests.get(
                    url, headers=headers, auth=login, verify=trusted, timeout=_TIMEOUT_SECONDS, stream=True
                ) as response:
                    return response.status_code, response.raw.read(_MOST_BYTES + 1, decode_content=True)
            except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
                raise InputError(f"cannot reach the schema registry at {self._url}: {_first_cause(error)}") from None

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


def _first_cause(error: BaseException) -> BaseException:
    """Such as `Connection refused`, without all that requests wraps around it."""
    return _first_cause(cause) if (cause := error.__cause__ or error.__context__) else error


def _parsed(body: bytes) -> object:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None
