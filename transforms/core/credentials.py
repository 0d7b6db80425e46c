"""The passwords and certificates that a plant file names. `key` is a setting's whole name, as errors give it."""

import os
import re
import ssl
from pathlib import Path
from typing import TypeVar

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.core.settings import Tls

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_Section = TypeVar("_Section", bound=msgspec.Struct)


def expand(text: str, key: str) -> str:
    """The text with each `${NAME}` read from the environment."""

    def value(found: re.Match[str]) -> str:
        if not os.environ.get(found[1]):
            raise InputError(f"{key}: the environment variable {found[1]} is not set")
        return os.environ[found[1]]

    return _VARIABLE.sub(value, text)


def resolved(section: _Section, key: str, folder: Path) -> _Section:
    """The section with its variables expanded, and its files' paths made whole from `folder`."""
    changes = {}
    for name, value in msgspec.structs.asdict(section).items():
        if isinstance(value, str) and not name.endswith("_env"):
            value = expand(value, f"{key}.{name}")
            changes[name] = str((folder / Path(value).expanduser()).absolute()) if name.endswith("_file") else value
    return msgspec.structs.replace(section, **changes)


def read_secret(variable: str | None, file: str | None, key: str) -> str | None:
    """No message repeats the setting, in case the password itself was written there."""
    if variable and file:
        raise InputError(f"{key}_env and {key}_file are both given; keep one")
    if variable:
        if not os.environ.get(variable):
            raise InputError(f"{key}_env: the environment variable that it names is not set")
        return os.environ[variable]
    if not file:
        return None
    try:
        secret = Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise InputError(f"{key}_file: the file that it names cannot be read: {cause}") from None
    if not secret:
        raise InputError(f"{key}_file: the file that it names is empty")
    return secret


def tls_context(tls: Tls, key: str) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
    except OSError as error:
        raise InputError(f"{key}.ca_file: {tls.ca_file} cannot be used: {error.strerror or error}") from None
    context.check_hostname = tls.check_hostname
    if tls.key_file and not tls.certificate_file:
        raise InputError(f"{key}: `key_file` needs `certificate_file`")
    if tls.certificate_file:
        password = read_secret(tls.key_password_env, tls.key_password_file, f"{key}.key_password")
        try:  # without a password, OpenSSL would ask for one on the terminal
            context.load_cert_chain(tls.certificate_file, tls.key_file, password or "")
        except OSError as error:
            mismatch = "they must be PEM, belong together, and the key's password be right"
            cause = mismatch if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{key}: {tls.certificate_file} and its key cannot be used: {cause}") from None
    return context
