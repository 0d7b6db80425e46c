"""A console on an engine in this process, what an operator does on its page, and nginx in front of one."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from stagewatch.charts.models.simulation import simulate
from stagewatch.pipeline.cases.database import Database
from stagewatch.pipeline.cases.store import CaseStore
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.console.controls import Controls
from stagewatch.pipeline.jobs.console.server import serve_console
from stagewatch.pipeline.jobs.demo.live import LocalJob
from stagewatch.transforms.core.commands import new_command
from support import require
from support.broker import free_port
from support.browser import plotted
from support.operating import Process, request, started
from support.streaming import FIRST, model

TOKEN = "a-token-of-the-test"
LOGIN = {"username": "shift", "password": "a-password"}


def new_board(layout, zone="UTC"):
    return Board(layout, CaseStore(Database(Path(":memory:")), layout.period_ms), zone)


class Plant:
    """`faults` are by line. The job has taken the rows of `values` before `row`."""

    def __init__(self, faults, fitted=None, rows=1000, zone="UTC"):
        self.model, self.row = fitted or model(), 0
        layout = self.model.layout
        self.values = {line: simulate(layout, rows, own, seed=k + 1) for k, (line, own) in enumerate(faults.items())}
        self.board = new_board(layout, zone)
        self.job = LocalJob(self.model, self.board, FIRST)

    def run_to(self, row):
        self.job.advance({line: values[self.row : row] for line, values in self.values.items()})
        self.row = row
        return self

    def command(self, action, **fields):
        self.job.carry_out(new_command(action, self.model.layout.plant, "ana", **fields))

    def served(self, send=None):
        controls = Controls(TOKEN, send or self.job.carry_out, self.board.time_on)
        return serve_console(self.board, str(free_port()), controls, (), lambda line: self.command("plot", line=line))


def act(page, button, **fields):
    """Fill in the dialog that a button opens, and send it. Returns its title."""
    page.click(button)
    for name, text in {"by": "shift B", **fields}.items():
        field = page.locator(f"#command [name={name}], #command #{name}")
        field.select_option(label=text) if name in ("line", "sensor", "verdict") else field.fill(text)
    title = page.text_content("#ask-title")
    page.click("#ask-send")
    return title


def done(page, title):
    expect(page.locator("#outcomes .applied", has_text=title)).to_be_visible()


def assert_plots(page, view, readings, rows, first=FIRST):
    """Wait for the last of `rows` to be plotted, and compare all of them with the readings."""
    page.wait_for_function(
        """([plot, last]) => document.querySelector(plot)?.data?.find((trace) => trace.name === "reading")
            .x.some((x) => Date.parse(`${x}Z`) === last)""",
        arg=[f"{view} .plot", (first + rows[-1]) * 1000],
    )
    points = plotted(page, f"{view} .plot", "reading")
    assert [points[first + row] for row in rows] == pytest.approx(readings[rows], abs=1e-4)


@contextmanager
def console_of(site, port=None):
    """`stagewatch console` with the token. Yields the process and its URL."""
    port = port or free_port()
    (site.folder / "token").write_text(f"{TOKEN}\n")
    with started(site.folder, "console", "plant.yaml", "--listen", port, "--token-file", "token") as console:
        url = f"http://127.0.0.1:{port}/"
        console.wait_for(lambda: request(f"{url}state")[0] == 200)
        yield console, url
        assert TOKEN not in console.log and "Traceback" not in console.log


@contextmanager
def behind_nginx(folder, url):
    """With a login, under a path, and with nginx's own defaults otherwise, as the manual has it. Yields the URL."""
    program, port = shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin"), free_port()
    require(program, "nginx is not installed")
    (folder / "users").write_text("{username}:{{PLAIN}}{password}\n".format(**LOGIN))
    scratch = " ".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; events {{}}
        http {{ access_log off; {scratch} server {{
            listen 127.0.0.1:{port};
            location /mill/ {{ auth_basic "mill"; auth_basic_user_file users; proxy_pass {url}; }}
        }} }}""")
    with Process(folder, [program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        nginx.wait_for(lambda: request(f"http://127.0.0.1:{port}/mill/")[0] == 401)
        yield f"http://127.0.0.1:{port}/mill/"
