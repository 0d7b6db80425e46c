"""A port for Prometheus and for health probes. All is worked out when asked for."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager

from flask import Flask, Response, abort
from prometheus_client import CollectorRegistry, make_wsgi_app
from werkzeug.exceptions import HTTPException

from stagewatch.pipeline.web.server import serve

Probe = Callable[[], str | None]


def metrics_port(
    address: str, registry: CollectorRegistry, probes: Mapping[str, Probe] | None = None
) -> AbstractContextManager[str]:
    """Serves /metrics, and each probe at its path, such as /health. A probe returns what is wrong, if anything."""
    app, checks = Flask(__name__, static_folder=None), probes or {}
    app.add_url_rule("/metrics", "metrics", lambda: make_wsgi_app(registry))

    @app.get("/", defaults={"path": ""})
    @app.get("/<path:path>")
    def probe(path: str) -> Response:
        if f"/{path}" not in checks:
            abort(404, f"see {', '.join(['/metrics', *checks])}")
        if problem := checks[f"/{path}"]():
            abort(503, problem)
        return Response("ok\n", mimetype="text/plain")

    @app.errorhandler(HTTPException)
    def refusal(error: HTTPException) -> Response:
        return Response(f"{error.description}\n", error.code, mimetype="text/plain")

    return serve(app, address, "--metrics")
