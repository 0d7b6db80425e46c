"""Serves the page, the board as JSON, and commands.

A command carries the token in a header of its own. No browser adds that unasked or lets another site's page set it,
and it leaves `Authorization` to a proxy's login.
"""

import ipaddress
import logging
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
from stagewatch.pipeline.jobs.console.controls import Controls
from stagewatch.pipeline.web import flow
from stagewatch.pipeline.web.pages import Page
from stagewatch.pipeline.web.server import serve
from stagewatch.transforms.kafka.clients import Unreachable

log = logging.getLogger(__name__)
_SCRIPTS = ("requests.js", "acts.js", "lists.js", "views.js", "console.js")
_MOST_BODY_BYTES = 16_384
_LATEST = 1 << 53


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
    app.add_url_rule("/commands", "commands", lambda: _command(board, controls), methods=["POST"])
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


def _add_views(app: Flask, board: Board, ask_for_plots: Callable[[str], object]) -> None:
    start, known = token_hex(4), {sensor.name for sensor in board.layout.sensors}

    @app.get("/state")
    def state() -> Response:
        """Only the version, if the page has `seen` it."""
        with board.lock:
            version = {"version": f"{start}.{board.version}"}
            is_seen = request.args.get("seen") == version["version"]
            return _json(version if is_seen else version | view.overview(board, request.args.get("line")))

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
        period = [max(0, min(query.get(end, default, int), _LATEST)) for end, default in (("from", 0), ("to", _LATEST))]
        if not known.issuperset(sensors):
            abort(404, "the plant has no such sensor")
        if "live" in query:
            ask_for_plots(line)
        with board.lock:
            return _json(view.plot(board, line, sensors, query.get("episode"), *period))


def _command(board: Board, controls: Controls | None) -> Response:
    body = request.get_data()
    if controls is None:
        abort(403, "this console is read-only; it was started without a token")
    if not controls.admits(request.headers.get("Stagewatch-Token", "")):
        abort(403, "the token is wrong")
    try:
        command = controls.command(body, board)
    except InputError as error:
        abort(400, str(error))
    try:
        controls.send(command)
    except (Unreachable, InputError) as error:
        log.warning("could not send a command: %s", error)
        if isinstance(error, Unreachable):
            abort(503, "Kafka has not confirmed it. Look under History once the console is up to date, and try again")
        abort(503, "Kafka does not take commands from this console. The console's log says why")
    log.info("sent the command %s: %s, by %s", command.id, command.action, command.by)
    return _json(command)


def _json(value: Any, status: int | None = 200) -> Response:
    return Response(msgspec.json.encode(value), status, mimetype="application/json")


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
