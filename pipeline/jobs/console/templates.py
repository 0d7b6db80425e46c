"""The templates, styles and scripts that the report and the console are made of."""

import hashlib
from base64 import b64encode
from collections.abc import Iterable
from typing import Any

import jinja2
import msgspec

from stagewatch.charts.core.wording import listed
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.results import sentences


class Assets:
    """The files in the `assets` folders of these packages, and of the report's. Templates escape all that they show."""

    def __init__(self, *packages: str) -> None:
        self._loader = jinja2.ChoiceLoader([jinja2.PackageLoader(name, "assets") for name in (*packages, __package__)])
        self._environment = jinja2.Environment(
            loader=self._loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
        )
        self._environment.filters |= {
            "amount": sentences.amount,
            "clock": terminal.clock,
            "listed": listed,
            "number": "{:,}".format,
            "outcome": sentences.outcome,
            "percent": sentences.percent,
            "quantity": sentences.quantity,
            "signed": sentences.signed,
            "span": sentences.span,
        }

    def text(self, *names: str) -> str:
        return "\n".join(self._loader.get_source(self._environment, name)[0] for name in names)

    def template(self, name: str) -> jinja2.Template:
        return self._environment.get_template(name)


def script_json(value: Any) -> bytes:
    """JSON that is safe inside a script element."""
    return msgspec.json.encode(value).replace(b"<", rb"\u003c")


def content_policy(scripts: Iterable[str]) -> str:
    """Lets a page run these scripts and no other, and load nothing."""
    hashes = " ".join(f"'sha256-{b64encode(hashlib.sha256(s.encode()).digest()).decode()}'" for s in scripts)
    return f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:"
