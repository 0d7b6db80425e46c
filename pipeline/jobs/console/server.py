"""Serves the page, the board as JSON, and commands.

Other sites' pages are kept out in three ways. A request must name this server in `Host`, which defeats a name that is
pointed at loopback. A command must come from this origin. And it must carry the token in a header, never a cookie, so
that a browser does not add it unasked.
"""

import ipaddress
import logging
import socket
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import msgspec
from markupsafe import Markup

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.console import view
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.console.controls import Controls
from stagewatch.pipeline.jobs.console.templates import Assets, content_policy, script_json
from stagewatch.pipeline.web import flow
from stagewatch.pipeline.web.server import listen_address
from stagewatch.transforms.kafka.clients import Unreachable

log = logging.getLogger(__name__)
_MOST_BODY_BYTES = 16_384


@contextmanager
def serve_console(
    board: Board, address: str, controls: Controls | None = None, names: Collection[str] = ()
) -> Iterator[str]:
    """Yields the page's URL. It is read-only without `controls`. `names` are further host names that it answers to."""
    host, port = listen_address(address, "--listen")
    try:
        server = _ConsoleServer((host, port), board, controls, {name.lower() for name in ("localhost", host, *names)})
    except OSError as error:
        raise InputError(f"--listen {address}: cannot listen there: {error.strerror}") from None
    if not ipaddress.ip_address(str(server.server_address[0])).is_loopback:
        log.warning("other machines can read the console, and it has no TLS; put a proxy with a login before it")
    with server:
        threading.Thread(target=server.serve_forever, name="console", daemon=True).start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{port}/"
        finally:
            server.shutdown()


class _ConsoleServer(ThreadingHTTPServer):
    def __init__(self, address: tuple[str, int], board: Board, controls: Controls | None, names: set[str]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.board, self.controls, self.names = board, controls, names
        assets, layout = Assets(__package__), board.layout
        script = assets.text("common.js", "evidence.js", "controls.js", "console.js")
        self.policy = f"{content_policy([script])}; connect-src 'self'; frame-ancestors 'none'; form-action 'none'"
        data = {
            "period": layout.period_ms,
            "stages": [stage.name for stage in layout.stages],
            "controls": bool(controls),
        }
        self.page = assets.template("console.html").render(
            layout=layout,
            flow=flow.lay_out(layout),
            controls=bool(controls),
            style=Markup(assets.text("report.css", "console.css")),
            data=Markup(script_json(data).decode()),
            script=Markup(script),
        )
        super().__init__(address, _ConsoleHandler)

    def answers_to(self, host: str) -> bool:
        """A number is as good as a listed name, since no other site's page can be served under it."""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            return name in self.names or ipaddress.ip_address(name) is not None
        return False


class _ConsoleHandler(BaseHTTPRequestHandler):
    server: _ConsoleServer
    timeout = 10

    def log_message(self, *_: Any) -> None:
        pass

    def handle(self) -> None:
        with suppress(ConnectionError):  # a page that is closed while it is being answered
            super().handle()

    def do_GET(self) -> None:
        if not self._is_for_us():
            return
        (path, _, text), board = self.path.partition("?"), self.server.board
        query = dict(parse_qsl(text))
        if path == "/":
            self._answer(HTTPStatus.OK, self.server.page.encode(), "text/html; charset=utf-8")
        elif path == "/state":
            wanted = view.EpisodeFilter(*(query.get(name, "") for name in view.EpisodeFilter._fields))
            with board.lock:
                state = view.overview(board, wanted) | {"episode": view.detail(board, query.get("episode", ""))}
            self._answer(HTTPStatus.OK, msgspec.json.encode(state))
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 10 and int(length) <= _MOST_BODY_BYTES):
            return self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "a command is short, and gives its length")
        body, controls = self.rfile.read(int(length)), self.server.controls
        if not self._is_for_us():
            return None
        if self.path != "/commands":
            return self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")
        if controls is None:
            return self._refuse(HTTPStatus.FORBIDDEN, "this console is read-only; it was started without a token")
        if not self._is_from_our_page():
            return self._refuse(HTTPStatus.FORBIDDEN, "commands are taken only from the console's own page")
        if not controls.admits(self.headers.get("Authorization", "")):
            return self._refuse(HTTPStatus.UNAUTHORIZED, "the token is wrong")
        try:
            command = controls.carry_out(body, self.server.board)
        except InputError as error:
            return self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except Unreachable as error:
            return self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        log.info("sent the command %s: %s, by %s", command.id, command.action, command.by)
        return self._answer(HTTPStatus.OK, command.to_json())

    def _is_for_us(self) -> bool:
        if known := self.server.answers_to(self.headers.get("Host", "")):
            return known
        self._refuse(HTTPStatus.FORBIDDEN, "the console does not answer to this name; start it with --host-name")
        return False

    def _is_from_our_page(self) -> bool:
        """A program that is no browser sends no `Origin`."""
        origin = self.headers.get("Origin")
        return origin is None or origin.partition("://")[2].lower() == self.headers.get("Host", "").lower()

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._answer(status, msgspec.json.encode({"error": reason}))

    def _answer(self, status: HTTPStatus, body: bytes, kind: str = "application/json") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", self.server.policy)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
