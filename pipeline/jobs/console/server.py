"""Serves the page, the board as JSON, commands and notes.

A command carries the token in a header of its own. No browser adds that unasked or lets another site's page set it,
and it leaves `Authorization` to a proxy's login.
"""

import ipaddress
import logging
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from secrets import token_hex
from typing import Any
from urllib.parse import urlsplit

import msgspec
from flask import Flask, Response, abort, request
from werkzeug.exceptions import HTTPException

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.console import view
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.console.controls import Controls, keep_note
from stagewatch.pipeline.web import flow
from stagewatch.pipeline.web.pages import Page
from stagewatch.pipeline.web.server import serve
from stagewatch.transforms.kafka.clients import Unreachable

log = logging.getLogger(__name__)
_SCRIPTS = ("requests.js", "acts.js", "receipts.js", "views.js", "console.js")
_MOST_BODY_BYTES = 32_768
_LATEST = 1 << 53
_REREAD_SECONDS = 15


@contextmanager
def serve_console(
    board: Board,
    address: str,
    controls: Controls | None = None,
    names: Collection[str] = (),
    ask_for_plots: Callable[[str], object] = lambda line: None,
) -> Iterator[str]:
    """Yields the page's URL. It is read-only without `controls`. `names` are further host names that it answers to.

    `ask_for_plots` is called with each line whose readings someone is looking at.
    """
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _MOST_BODY_BYTES
    _add_page(app, board, bool(controls))
    _add_views(app, board, ask_for_plots)
    _add_acts(app, board, controls)
    with serve(app, address, "--listen", names) as url:
        if not _is_loopback(urlsplit(url).hostname or ""):
            log.warning("other machines can read the console, and it has no TLS; put a proxy with a login before it")
        yield url


def _add_page(app: Flask, board: Board, has_controls: bool) -> None:
    page, layout = Page(__package__, "console.html", _SCRIPTS, ["console.css"], served=True), board.layout
    text = page.render(layout, {"controls": has_controls}, board.zone, flow=flow.lay_out(layout), controls=has_controls)
    app.add_url_rule("/", "page", lambda: text)

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = f"{page.policy}; frame-ancestors 'none'"
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Cross-Origin-Resource-Policy"] = "same-origin"
        response.headers["Cache-Control"] = "no-store"
        return response

    @app.errorhandler(HTTPException)
    def refusal(error: HTTPException) -> Response:
        return _json({"error": error.description}, error.code)

    @app.errorhandler(InputError)
    def bad_input(error: InputError) -> Response:
        return _json({"error": str(error)}, 400)


def _add_views(app: Flask, board: Board, ask_for_plots: Callable[[str], object]) -> None:
    start, known = token_hex(4), {sensor.name for sensor in board.layout.sensors}

    @app.get("/state")
    def state() -> Response:
        """Only the version, if the page has `seen` it. That changes with time too, since others write notes."""
        with board.lock:
            version = {"version": f"{start}.{board.version}.{time.monotonic() // _REREAD_SECONDS}"}
            is_seen = request.args.get("seen") == version["version"]
            return _json(version if is_seen else version | view.overview(board, request.args.get("line")))

    @app.get("/history")
    def history() -> Response:
        query = request.args
        return _json(view.history(board, query.get("line"), query.get("stage"), _instant("until", _LATEST)))

    @app.get("/episode")
    def episode() -> Response:
        with board.lock:
            return _json(view.detail(board, request.args["id"]))

    @app.get("/health")
    def health() -> Response:
        with board.lock:
            return _json(view.health(board, request.args.get("line")))

    @app.get("/plot")
    def plot() -> Response:
        query = request.args
        line, sensors = query["line"], list(dict.fromkeys(query.getlist("sensor")))
        if not known.issuperset(sensors):
            abort(404, "the plant has no such sensor")
        period = _instant("from", 0), _instant("to", _LATEST)
        if "live" in query:
            ask_for_plots(line)
        with board.lock:
            return _json(view.plot(board, line, sensors, query.get("episode"), *period))


def _add_acts(app: Flask, board: Board, controls: Controls | None) -> None:
    def admitted() -> tuple[bytes, Controls]:
        body = request.get_data()
        if controls is None:
            abort(403, "this console is read-only; it was started without a token")
        if not controls.admits(request.headers.get("Stagewatch-Token", "")):
            abort(403, "the token is wrong")
        return body, controls

    @app.post("/notes")
    def note() -> Response:
        keep_note(admitted()[0], board)
        return _json({})

    @app.post("/commands")
    def command() -> Response:
        body, controls = admitted()
        command = controls.command(body, board)
        try:
            controls.send(command)
        except Unreachable as error:
            log.warning("could not send a command: %s", error)
            abort(503, "Kafka has not confirmed it. Look under History once the console is up to date, and try again")
        except InputError as error:
            log.warning("could not send a command: %s", error)
            abort(503, "Kafka does not take commands from this console. The console's log says why")
        log.info("sent the command %s: %s, by %s", command.id, command.action, command.by)
        return _json(command)


def _instant(name: str, default: int) -> int:
    return max(0, min(request.args.get(name, default, int), _LATEST))


def _json(value: Any, status: int | None = 200) -> Response:
    return Response(msgspec.json.encode(value), status, mimetype="application/json")


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
