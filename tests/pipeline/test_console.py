"""The console's bookkeeping and its server, with no broker and no browser."""

import json

import numpy as np
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.models.simulation import Fault
from stagewatch.pipeline.jobs.console import readings, view
from stagewatch.pipeline.jobs.console.controls import Controls
from stagewatch.pipeline.jobs.console.load import alarm_load
from stagewatch.pipeline.jobs.console.server import serve_console
from stagewatch.pipeline.jobs.operating.episodes import EpisodeLog, read_alarm
from stagewatch.transforms.core.plots import PlotArrays, PlotRecord
from stagewatch.transforms.core.state import JobState, LineState, OpenEpisode, Pause, Unwatched
from stagewatch.transforms.core.status import Heartbeat
from stagewatch.transforms.kafka.clients import Unreachable
from support.broker import free_port
from support.console import TOKEN, Plant, new_board
from support.operating import NOON, alarm, at, request
from support.streaming import FIRST, LAYOUT

ALLOWED = {"Stagewatch-Token": TOKEN}
EVENTS = "raised", "cleared"
ACCEPT = {"action": "accept", "episode": "1", "by": "shift B"}
PAUSE = {"action": "pause", "by": "x", "duration": "2h", "line": None, "sensor": None}


def board_of(*held, told=(), minutes=0, quiet=0, warnings=(), started=-9999, **fields):
    """The job holds `held` open, `minutes` after noon. Its two lines have closed no step for `quiet` minutes."""
    last = NOON + (minutes - quiet) * 60_000
    beat = Heartbeat(plant="mill", time=at(minutes), started=at(started), runner="embedded", model="abc123")
    episodes = [OpenEpisode.after(read_alarm(record), None) for record in held]
    state = JobState(heartbeat=beat, episodes=episodes, lines=dict.fromkeys("ab", LineState(last, last)), **fields)
    board = new_board(LAYOUT)
    board.cases.add(map(read_alarm, told))
    board.take([], state, warnings)
    return board


@pytest.fixture(scope="module")
def console():
    sent = []
    board = board_of(alarm("1"), alarm("2", category="data"))
    with serve_console(board, str(free_port()), Controls(TOKEN, sent.append, lambda: NOON), ["Plant.example"]) as url:
        yield url, sent


def test_records_that_a_job_repeats_after_a_crash_count_once():
    story = [alarm("1"), alarm("1", "updated", 1, severity="high"), alarm("2", minutes=2), alarm("1", "cleared", 3)]
    log = EpisodeLog("mill")
    assert [bool(log.read(record)) for record in story * 2] == [True] * 4 + [False] * 4
    assert (list(log.open), list(log.cleared), log.cleared["1"].highest) == (["2"], ["1"], "high")
    assert log.read(alarm("1", "raised", 4)).is_open  # as after an acceptance is undone


def test_other_plants_are_passed_over_and_what_is_no_alarm_is_counted():
    log, bad_time = EpisodeLog("mill"), alarm("1").replace(at(0).encode(), b"noon")
    for record in (alarm("1", plant="other"), None, b"\xff", b"{}", b"[" * 100_000, bad_time):
        assert log.read(record) is None
    assert (log.open, log.unreadable) == ({}, 4)


def test_what_is_open_is_what_the_job_says_whatever_records_are_left():
    told = [alarm("lost"), alarm("undone"), alarm("undone", "cleared", 1, reason="accepted")]
    board = board_of(alarm("expired"), alarm("undone", minutes=2), told=told)
    shown = view.overview(board)
    assert [row["id"] for row in shown["open"]] == ["expired", "undone"]
    assert view.history(board, None, None, None)["cleared"] == []
    assert view.detail(board, "lost") is None
    assert view.detail(board, "undone")["commands"] == ["accept", "pause"]


def test_the_load_is_measured_as_isa_18_2_has_it():
    """Eleven alarms in one period are a flood and ten are not. The first alarm is more than a day old."""
    told = [alarm(str(n), minutes=m) for n, m in enumerate([-1500, *[5] * 11, *[25] * 10, *[300] * 3])]
    board = board_of(*told, told=told, minutes=600)
    load = alarm_load(board)
    assert [count for count in load["counts"] if count] == [11, 10, 3]
    assert [tile["value"] for tile in load["tiles"]] == ["1 an hour", "0.7%", "1"]


def test_the_rate_of_a_young_job_is_over_the_time_that_it_has_run():
    tile = alarm_load(board_of(told=[alarm(str(n), minutes=5 * n) for n in range(24)], minutes=115, started=0))[
        "tiles"
    ][0]
    assert (tile["value"], tile["detail"], tile["alert"]) == ("12 an hour", "over 2 h; aim for 6 at most", True)


def test_no_episode_is_good_news_only_from_a_job_that_is_watching():
    assert view.overview(board_of())["headline"] == "No open episode"
    assert view.overview(board_of(pauses=[Pause(None, None, at(60))]))["headline"] == "Nothing is being watched"
    for board in new_board(LAYOUT), board_of(warnings=["The job was stopped."]), board_of(quiet=5):
        shown = view.overview(board)
        assert (shown["headline"], shown["current"]) == ("The plant's state is not known", False)


@pytest.mark.parametrize("raw", ["KafkaConnectionError: 111", "[Error 29] TopicAuthorizationFailedError"])
def test_a_librarys_error_in_a_jobs_problem_is_left_to_its_log(raw):
    shown = view.overview(board_of(warnings=[f"The job reports: cannot publish to mill.alarms: {raw}."]))
    assert shown["warnings"] == ["The job reports: cannot publish to mill.alarms. Its log says why."]


def test_when_all_feeds_stop_the_page_says_so_and_time_goes_on():
    shown = view.overview(board_of(alarm("1"), minutes=25, quiet=25))
    assert shown["warnings"] == ["No new readings have been judged for 25 min, on any line. Check the feeds."]
    assert shown["now"] - shown["open"][0]["raised"] == 25 * 60_000


def test_a_trend_is_counted_apart_from_the_alarms():
    trend = alarm("t", category="trend", severity="high")
    assert view.overview(board_of(trend))["headline"] == "1 slow trend"
    assert view.overview(board_of(trend, alarm("1")))["headline"] == "1 open episode, and 1 slow trend"


SILENT = alarm("s", category="data", fault="silent", stage="dryer", variables=())


@pytest.mark.parametrize(
    ("held", "fields", "line", "texts"),
    [
        ([], {"pauses": [Pause(None, None, at(9))]}, None, ["paused", "paused"]),
        ([], {"pauses": [Pause("a", None, at(9))]}, None, ["paused on 1 of 2 lines"] * 2),
        ([], {"pauses": [Pause("a", None, at(9))]}, "a", ["paused", "paused"]),
        ([], {"pauses": [Pause("a", None, at(9))]}, "b", ["", ""]),
        ([], {"pauses": [Pause(None, "flow", at(9))]}, "b", ["flow paused", ""]),
        ([], {"pauses": [Pause(None, "flow", at(9)), Pause("b", "level", at(9))]}, "b", ["paused", ""]),
        ([], {"unwatched": [Unwatched("not_running", "", "a")]}, "a", ["not watched"] * 2),
        ([SILENT], {}, "a", ["", "no data"]),
    ],
)
def test_a_stage_that_is_not_watched_says_so(held, fields, line, texts):
    assert [stage.text for stage in view.overview(board_of(*held, **fields), line)["stages"]] == texts


def plot_record(first, count, sensors=("flow", "level", "heat", "moisture"), **fields):
    """Each reading is its row."""
    rows = np.arange(first, first + count)
    cells = np.repeat(rows[:, None], len(sensors), 1).astype(float)
    arrays = PlotArrays((FIRST + rows) * 1000, cells, cells, cells, np.zeros(count), np.full(count, -1))
    return list(PlotRecord(plant="mill", line="a", sensors=sensors, **fields).holding(arrays))


def spans(board):
    found = board.readings.series("a", "flow", 0, 2**50)
    return [(each["first"] - FIRST, each["last"] - FIRST, each["grain"]) for each in found]


def test_readings_may_repeat_and_older_ones_are_kept_coarsely(monkeypatch):
    monkeypatch.setattr(readings, "_MOST_STEPS", 400)
    monkeypatch.setattr(readings, "_MOST_BUCKETS", 100)
    board = board_of()
    for first in range(0, 3000, 200):
        board.take(plot_record(first, 300), None, [])
    assert spans(board) == [(2700, 3099, 1), (0, 3099, 32)]
    board.take(plot_record(-5000, 10, sensors=("other", "flow")), None, [])  # its clock was put right
    assert spans(board) == [(-5000, -4991, 1)]


def test_history_reaches_back_page_by_page(monkeypatch):
    monkeypatch.setattr(view, "_MOST_PAST", 3)
    board = board_of(told=[alarm(str(n), event, 10 * n + k) for n in range(4) for k, event in enumerate(EVENTS)])
    latest = view.history(board, None, None, None)
    pages = latest, view.history(board, None, None, latest["earlier"])
    assert ["".join(row["id"] for row in page["cleared"]) for page in pages] == ["321", "10"]


def test_what_is_open_is_shown_when_the_database_fails():
    board = board_of(alarm("1"), told=[alarm("1")])
    board.cases._database.close()
    board.is_keeping = False
    shown = view.overview(board)
    assert (shown["headline"], shown["current"], len(shown["warnings"])) == ("1 open episode", True, 1)
    assert view.detail(board, "1")["commands"] == ["accept", "pause"]
    assert view.plot(board, "a", ["flow"], "1", 0, 2**50)["series"] == [[]]


def test_an_acceptance_can_be_undone_once():
    plant = Plant({"a": [Fault("sensor_bias", "flow", 100, 900, 12)]}).run_to(200)
    [name] = (name for name, each in plant.board.open.items() if each.record.category == "process")
    plant.command("accept", line="a", episode=name)
    assert view.detail(plant.run_to(220).board, name)["commands"] == ["undo"]
    plant.command("undo", line="a", episode=name)
    assert "undo" not in view.detail(plant.board, name)["commands"]


def test_the_ranking_takes_in_quiet_lines_of_a_fleet_whose_readings_are_not_published():
    plant = Plant({f"well-{n}": [] for n in range(30)}, rows=1500)
    plant.values["well-23"][:, 3] += np.linspace(0, 3, 1500)
    first, *others = view.health(plant.run_to(1500).board)
    assert "well-23" not in plant.board.state.plotted
    assert (first.line, first.sensor, first.moved) == ("well-23", "moisture", pytest.approx(2.8, abs=0.7))
    assert len({row.line for row in others}) == 30


def test_a_command_with_the_token_is_sent_with_who_and_why(console):
    url, sent = console
    assert request(f"{url}commands", ACCEPT | {"note": "new probe"}, **ALLOWED)[0] == 200
    assert request(f"{url}commands", PAUSE, **ALLOWED)[0] == 200
    pause, accept = sent.pop(), sent.pop()
    assert (accept.line, accept.episode, accept.by, accept.note) == ("a", "1", "shift B", "new probe")
    assert (pause.line, pause.sensor, pause.until) == (None, None, at(120))


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        (ACCEPT, {}, 403),
        (ACCEPT, {"Stagewatch-Token": "wröng"}, 403),
        (ACCEPT, ALLOWED | {"Host": "elsewhere.example"}, 403),
        (ACCEPT | {"episode": "9"}, ALLOWED, 400),
        (ACCEPT | {"episode": "2"}, ALLOWED, 400),
        (ACCEPT | {"action": "undo"}, ALLOWED, 400),
        (ACCEPT | {"action": "promote"}, ALLOWED, 400),
        (ACCEPT | {"by": " "}, ALLOWED, 400),
        (ACCEPT | {"note": "x" * 2001}, ALLOWED, 400),
        (ACCEPT | {"note": "x" * 40_000}, ALLOWED, 413),
        ({"action": "pause", "by": "x", "duration": "1h"}, ALLOWED, 400),  # the whole plant must be asked for
        *((PAUSE | {"duration": text}, ALLOWED, 400) for text in ("soon", "0s", "99999999999d")),
        (PAUSE | {"sensor": "none"}, ALLOWED, 400),
        (PAUSE | {"line": "none"}, ALLOWED, 400),
        (b"\xff", ALLOWED, 400),
    ],
)
def test_any_other_command_is_refused_and_nothing_is_sent(console, body, headers, status):
    url, sent = console
    found, text = request(f"{url}commands", body, **headers)
    assert (found, sent) == (status, [])
    assert json.loads(text)["error"] and TOKEN not in text


@pytest.mark.parametrize(
    ("fields", "headers", "status"),
    [
        ({"note": "seen"}, {}, 403),
        ({}, ALLOWED, 400),
        ({"note": "seen", "episode": "9"}, ALLOWED, 400),
        ({"verdict": "false_alarm", "name": "Leak"}, ALLOWED, 400),
        ({"verdict": "maybe"}, ALLOWED, 400),
        ({"note": "its records have expired", "episode": "2"}, ALLOWED, 200),
    ],
)
def test_a_note_needs_the_token_an_episode_and_something_to_say(console, fields, headers, status):
    url, body = console[0], {"episode": "1", "by": "ana"} | fields
    assert request(f"{url}notes", body, **headers)[0] == status
    detail = json.loads(request(f"{url}episode?id={body['episode']}")[1]) or {"acts": []}
    assert [act["text"] for act in detail["acts"]] == [fields.get("note")] * (status == 200)


def test_kafkas_own_error_goes_to_the_log_and_not_to_the_page(caplog):
    def send(_):
        raise Unreachable("KafkaConnectionError: 111")

    with serve_console(board_of(), str(free_port()), Controls(TOKEN, send)) as url:
        status, text = request(f"{url}commands", PAUSE, **ALLOWED)
    assert (status, "111" in text, "111" in caplog.text) == (503, False, True)


def test_a_request_that_makes_no_sense_is_no_failure_of_the_server(console):
    paths = ["episode", "episode?id=x", "plot?line=a&sensor=x", f"plot?line=x&sensor=flow&from=x&to={10**30}", "x"]
    assert [request(console[0] + path)[0] for path in paths] == [400, 200, 404, 200, 404]


def test_the_page_is_served_only_under_the_servers_own_names(console):
    hosts = ["localhost:1", "[::1]:1", "plant.example", "elsewhere.example", "localhost.elsewhere.example", "["]
    assert [request(f"{console[0]}state", Host=host)[0] for host in hosts] == [200, 200, 200, 403, 403, 403]
    assert TOKEN not in request(console[0])[1]


def test_by_default_the_console_is_on_loopback_and_read_only():
    port = free_port()
    with serve_console(board_of(alarm("1")), str(port)) as url:
        assert url == f"http://127.0.0.1:{port}/"
        assert request(f"{url}commands", ACCEPT, **ALLOWED)[0] == 403
        with pytest.raises(InputError, match="cannot listen there"), serve_console(new_board(LAYOUT), str(port)):
            pass
