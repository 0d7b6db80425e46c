"""The web server behind the console and every metrics port: a Flask app, served by Cheroot on threads of its own."""

import ipaddress
import logging
import os
import re
import socket
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from cheroot.wsgi import Server
from flask import Flask, abort, request

from stagewatch.charts.core.errors import InputError

log = logging.getLogger(__name__)
HOST_NAMES = "STAGEWATCH_HOST_NAMES"
_ADDRESS = re.compile(r"(?:\[?(.+?)\]?:|:)?(\d{1,5})")


def listen_address(text: str, option: str) -> tuple[str, int]:
    """`text` is a port on loopback, or `host:port`."""
    found = _ADDRESS.fullmatch(text)
    if not found or not 0 < int(found[2]) < 65536:
        raise InputError(f"{option} {text}: write a port, or host:port")
    return found[1] or "127.0.0.1", int(found[2])


@contextmanager
def serve(app: Flask, address: str, option: str, names: Collection[str] = ()) -> Iterator[str]:
    """Yields the URL. `option` is the flag that gave `address`, and `names` are further host names to answer to.

    A request must name this server in `Host`. Otherwise any site could point its own name at loopback, and have a
    visitor's browser read the answers for it.
    """
    host, port = listen_address(address, option)
    listed = os.environ.get(HOST_NAMES, "").replace(",", " ").split()
    own = {name.lower() for name in ("localhost", socket.gethostname(), host, *names, *listed)}

    @app.before_request
    def refuse_other_hosts() -> None:
        if not _is_own(request.headers.get("Host", ""), own):
            abort(403, f"This server does not answer to that host name. Add the name to {HOST_NAMES}.")

    server = Server((host, port), app, server_name="stagewatch", request_queue_size=128, shutdown_timeout=1)
    server.max_request_header_size = 65_536
    server.error_log = lambda msg="", level=20, traceback=False: log.debug("%s", msg)  # type: ignore[method-assign]
    try:
        server.prepare()
    except OSError as error:
        cause = re.sub(r".*\[Errno -?\d+\] |\)$", "", str(error))
        raise InputError(f"{option} {address}: cannot listen there: {cause}") from None
    threading.Thread(target=server.serve, name="web", daemon=True).start()
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{port}/"
    finally:
        server.stop()


def _is_own(host: str, names: set[str]) -> bool:
    """A number is as good as a listed name, since no other site's page can be served under it."""
    with suppress(ValueError):
        name = urlsplit(f"//{host}").hostname or ""
        return name in names or ipaddress.ip_address(name) is not None
    return False
