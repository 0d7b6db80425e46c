"""Puts a page together from a template, styles, scripts and data. It is one file, and loads nothing."""

import gzip
import hashlib
from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import jinja2
import msgspec
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import local_clock
from stagewatch.charts.core.wording import counted, listed
from stagewatch.pipeline.results import sentences

_SCRIPTS = [f"{n}.js" for n in ("elements", "words", "address", "plots", "episodes", "evidence", "sensors", "cases")]
_FILTERS: dict[str, Any] = {
    "amount": sentences.amount,
    "clock": jinja2.pass_context(lambda page, instant: local_clock(instant, page["zone"])),
    "counted": counted,
    "listed": listed,
    "number": "{:,}".format,
    "outcome": sentences.outcome,
    "percent": sentences.percent,
    "quantity": sentences.quantity,
    "signed": sentences.signed,
    "span": sentences.span,
}


class Tile(NamedTuple):
    """One of the figures at the top of a page."""

    name: str
    value: str
    detail: str
    alert: bool = False


class Page:
    """`template`, `scripts` and `styles` are files in `package`'s `assets` folder, which add to the shared ones.

    Templates escape all that they show. `policy` lets a page run its own scripts and no other, and reach only the
    server that it came from, if it is `served`.
    """

    def __init__(
        self, package: str, template: str, scripts: Sequence[str], styles: Sequence[str] = (), served: bool = False
    ) -> None:
        loader = jinja2.ChoiceLoader([jinja2.PackageLoader(name, "assets") for name in (package, __package__)])
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters |= _FILTERS
        self._template = environment.get_template(template)
        self._script, self._style = (
            "\n".join(loader.get_source(environment, name)[0] for name in names)
            for names in ((*_SCRIPTS, *scripts), ("page.css", *styles))
        )
        self.policy = (
            f"default-src 'none'; script-src {_plotly()[0]} {_digest(self._script.encode())}; "
            "style-src 'unsafe-inline'; img-src data: blob:; base-uri 'none'; form-action 'none'"
        ) + "; connect-src 'self'" * served

    def render(self, layout: Layout, data: dict[str, Any], zone: str = "UTC", **values: Any) -> str:
        """The scripts find `data`, with the plant's period, stages and sensors, as `DATA`. Times are in `zone`."""
        sensors = [
            (each.name, stage.name, each.unit, each.description[:200], each.kind, each.operating_limits)
            for stage in layout.stages
            for each in stage.sensors
        ]
        plant = {
            "period": layout.period_ms,
            "zone": zone,
            "stages": [stage.name for stage in layout.stages],
            "sensors": sensors,
            "modeTag": layout.mode and layout.mode.name,
        }
        return self._template.render(
            layout=layout,
            zone=zone,
            policy=self.policy,
            style=Markup(self._style),
            script=Markup(self._script),
            plotly=Markup(_plotly()[1]),
            data=Markup(script_json(plant | data).decode()),
            version=version("stagewatch"),
            **values,
        )


def script_json(value: Any) -> bytes:
    """JSON that is safe inside a script element."""
    return msgspec.json.encode(value).replace(b"<", rb"\u003c")


@cache
def _plotly() -> tuple[str, str]:
    """The library's digest, and the library compressed, which saves a page 3 MB."""
    source = get_plotlyjs().encode()
    return _digest(source), b64encode(gzip.compress(source, 4, mtime=0)).decode()


def _digest(script: bytes) -> str:
    return f"'sha256-{b64encode(hashlib.sha256(script).digest()).decode()}'"
