"""`init` and `read` on a real OPC UA server, and its security."""

import asyncio
import stat
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from asyncua import ua
from cryptography.hazmat.primitives.serialization import Encoding

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Sensor
from stagewatch.charts.core.states import state_code
from stagewatch.charts.core.times import format_instant
from stagewatch.pipeline.jobs.bridge.opcua.draft import draft_from_server
from stagewatch.pipeline.jobs.bridge.opcua.export import read_history
from stagewatch.pipeline.jobs.bridge.opcua.session import OpcUaAccess, server_time
from stagewatch.pipeline.plant_file.load import parse_plant
from stagewatch.pipeline.plant_file.servers import OpcUaSettings
from stagewatch.transforms.messages.values import meanings
from support import stagewatch
from support.broker import free_port
from support.opcua import NAMESPACE, POLICY, OpcUaServer, data_value, issue

T = 1_767_225_600_000  # the start of 2026
STEPS, DOWN = 900, range(500, 600)
FLOWS = np.random.default_rng(1).normal(40, 1, STEPS)
VARIABLES = {
    "Mill/Mixer/FLOW": 40.0,
    "Mill/Mixer/TONNES": 0.0,
    "Mill/SET_POINT": 5.0,
    "Mill/PUMP": True,
    "Mill/GRADE": 0,
    "Mill/ZONES": [1.0, 2.0],
    "Mill/OPERATOR": "nobody",
    "Mill/_System/UPTIME": 1,
    "Lines/east/FLOW": 1.0,
    "Lines/west/FLOW": 2.0,
}
PROPERTIES = {
    "Mill/Mixer/FLOW": {
        "EngineeringUnits": ua.EUInformation(DisplayName=ua.LocalizedText("m³/h")),
        "EURange": ua.Range(30, 50),
        "InstrumentRange": ua.Range(0, 100),
    },
    "Mill/GRADE": {"EnumStrings": [ua.LocalizedText("Newsprint"), ua.LocalizedText("Kraft")]},
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """It has a reading every 2 s, but was down for a while."""
    policies = POLICY.NoSecurity, POLICY.Aes128Sha256RsaOaep_Sign
    with OpcUaServer(tmp_path_factory.mktemp("ua"), VARIABLES, PROPERTIES, policies, no_history=["Mill/PUMP"]) as up:
        times = {step: T + 2000 * step + 300 for step in range(STEPS) if step not in DOWN}
        status = {10: "BadSensorFailure", 11: "UncertainLastUsableValue"}
        up.record("Mill/Mixer/FLOW", [data_value(FLOWS[n].item(), t, status.get(n, "Good")) for n, t in times.items()])
        up.record("Mill/Mixer/TONNES", [data_value(FLOWS[:n].sum().item(), t) for n, t in times.items()])
        up.record(
            "Mill/SET_POINT", [data_value(3.0, T - 2 * 10**9), data_value(4.0, T - 10**9), data_value(5.0, times[20])]
        )
        up.record("Mill/GRADE", [data_value(0, times[0]), data_value(1, times[30])])
        up.record("Mill/ZONES", [data_value([1.0, 2.0], times[0]), data_value([3.0], times[3])])
        for line, value in (("east", 1.0), ("west", 2.0)):
            up.record(f"Lines/{line}/FLOW", [data_value(value + step, times[step]) for step in range(3)])
        yield up


def fetched(server, folder, sensors, opcua="folder: Mill", since=T, until=T + 2000 * (STEPS - 1)):
    stages = f"stages: [{{name: s, sensors: [{sensors}]}}]"
    text = f"plant: p\nperiod: 2s\n{stages}\nopcua: {{url: '{server.url}', security: none, {opcua}}}"
    read_history(parse_plant(text, "plant.yaml"), format_instant(since), format_instant(until), str(folder / "out"))
    return pq.read_table(folder / "out" / "steps.parquet").to_pydict()


def test_the_draft_has_a_folders_variables_with_their_units_ranges_kinds_and_pace(server):
    text, notes = draft_from_server(server.url, ["folder=Mill", "security=none"])
    plant = parse_plant(text, "the draft")
    assert set(plant.layout.sensors) == {
        Sensor("Mixer/FLOW", "m³/h", range=(0, 100)),
        Sensor("Mixer/TONNES", kind="counter"),
        Sensor("SET_POINT"),
        Sensor("PUMP", kind="state"),
        Sensor("GRADE", kind="state", states=("Newsprint", "Kraft")),
    }
    assert (plant.layout.plant, plant.layout.period_ms, plant.feeds[0].topic) == ("mill", 2000, "mill.readings")
    assert "# normally 30 to 50" in text and "OPERATOR  (left out: it holds text)" in text and "ZONES[0]" in text
    assert notes[0] == "Found 5 sensors, of which 4 have a history."


@pytest.mark.slow
def test_a_model_is_fitted_from_a_servers_address_alone(server, tmp_path):
    init = "init", server.url, "--set", "folder=Mill/Mixer", "--set", "security=sign"
    refusal = stagewatch(*init, cwd=tmp_path, status=2).stderr
    assert f"trust it with fingerprint={server.fingerprint}" in refusal
    assert stat.S_IMODE((tmp_path / "opcua-client.key").stat().st_mode) == 0o600
    own = (tmp_path / "opcua-client.der").read_bytes()
    draft = stagewatch(*init, "--set", f"fingerprint={server.fingerprint}", cwd=tmp_path).stdout
    (tmp_path / "plant.yaml").write_text(draft)
    said = stagewatch("read", "plant.yaml", "--from", "2026-01-01", "--to", "2026-01-01", "--out", "h", cwd=tmp_path)
    assert "Wrote 800 steps of 2s" in said.stdout and (tmp_path / "opcua-client.der").read_bytes() == own
    stagewatch("fit", "plant.yaml", "h/steps.parquet", "--model", "model", cwd=tmp_path)
    assert (
        "read PLANT --from"
        in stagewatch("fit", "plant.yaml", server.url, "--model", "m", cwd=tmp_path, status=2).stderr
    )


def test_the_history_holds_what_did_not_change_and_leaves_out_bad_values_and_the_servers_outage(
    server, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("stagewatch.pipeline.jobs.bridge.opcua.history._WINDOW_STEPS", 450)
    grade = "{name: GRADE, states: [Newsprint, Kraft]}"
    table = fetched(server, tmp_path, f"Mixer/FLOW, SET_POINT, PUMP, {grade}, 'ZONES[1]'")
    steps = np.array([step for step in range(STEPS) if step not in DOWN])
    assert [round(moment.timestamp() * 1000) for moment in table["time"]] == list(T + 2000 * steps)
    np.testing.assert_array_equal(table["Mixer/FLOW"], np.where(np.isin(steps, (10, 11)), np.nan, FLOWS[steps]))
    np.testing.assert_array_equal(table["SET_POINT"], np.where(steps < 20, 4, 5))
    np.testing.assert_array_equal(table["ZONES[1]"], np.where(steps < 3, 2, np.nan))
    read = meanings(parse_plant(f"{{plant: p, period: 1s, stages: {{name: s, sensors: {grade}}}}}", "").layout)[
        0
    ].reading
    assert list(map(read, table["GRADE"][29:31])) == [state_code("Newsprint"), state_code("Kraft")]
    said = capsys.readouterr().out
    assert "Left out 100 steps" in said and "no history of PUMP (BadHistoryOperationUnsupported)" in said


def test_uncertain_values_count_where_that_is_asked_for(server, tmp_path):
    table = fetched(
        server, tmp_path, "F", "accept_uncertain: true, tags: {F: /Mill/Mixer/FLOW}", T + 20_000, T + 22_000
    )
    np.testing.assert_array_equal(table["F"], [np.nan, FLOWS[11]])


@pytest.mark.parametrize(
    "place", ["folder: 'Lines/{line}'", f"tags: {{FLOW: 'nsu={NAMESPACE};s=Lines/{{line}}/FLOW'}}"]
)
def test_each_line_has_its_own_tags(server, tmp_path, place):
    table = fetched(server, tmp_path, "FLOW", f"lines: [east, west], {place}")
    assert sorted(zip(table["line"], table["FLOW"], strict=True)) == [
        *(("east", value) for value in (1, 2, 3)),
        *(("west", value) for value in (2, 3, 4)),
    ]


@pytest.mark.parametrize(
    ("sensors", "opcua", "since", "cause"),
    [
        ("Mixer/flow", "folder: Mill", T, "there is no 'flow'; did you mean 'FLOW'"),
        ("FLOW", "folder: Mil", T, "lacks the folder 'Mil'.*did you mean 'Mill'"),
        ("Mixer", "folder: Mill", T, "Mixer: it is no variable"),
        ("F", "tags: {F: 'ns=9;i=1'}", T, "BadNodeIdUnknown"),
        ("F", "tags: {F: 'ns=2;i=x'}", T, "is no NodeId"),
        ("F", "tags: {F: 'ns=99999;i=1'}", T, "is no NodeId"),
        ("F", "tags: {F: 'nsu=urn:mill;i=1'}", T, "no namespace 'urn:mill'"),
        ("FLOW", "tags: {FLOV: x}", T, "'FLOV' is no sensor"),
        ("PUMP", "folder: Mill", T, "gives no history of these tags"),
        ("GRADE", "folder: Mill", T + 10**6, "has no history of these tags from 2026-01-01T00:16:40Z"),
        ("GRADE", "folder: Mill", T + 10**9, "ends before it starts"),
    ],
)
def test_a_history_that_cannot_be_had_is_refused_and_nothing_is_written(server, tmp_path, sensors, opcua, since, cause):
    with pytest.raises(InputError, match=cause):
        fetched(server, tmp_path, sensors, opcua, since)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("opc.tcp://127.0.0.1:{port}", "cannot reach opc.tcp://127.0.0.1:.*refused"),
        ("opc.tcp://me:secret@127.0.0.1:{port}", "leave the login out"),
        ("opc.tcp://127.0.0.1:port", "write it as opc.tcp://HOST:4840"),
        ("{server}", "does not offer `encrypt`; it offers security=sign or none"),
    ],
)
def test_an_address_that_will_not_do_is_refused_with_the_cause(server, url, cause):
    with pytest.raises(InputError, match=cause) as caught:
        draft_from_server(url.format(port=free_port(), server=server.url), [])
    assert "secret" not in str(caught.value)


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """An authority has issued its certificate. It trusts only `client`, and needs a login."""
    folder = tmp_path_factory.mktemp("secured")
    authority = issue(folder, "authority")
    issue(folder, "server", authority)
    client, user = (issue(folder, name)[0] for name in ("client", "user"))
    (folder / "authority.pem").write_bytes(authority[0].public_bytes(Encoding.PEM))
    (folder / "password").write_text("correct-horse\n")
    (folder / "wrong").write_text("wrong-horse\n")
    policies = POLICY.Basic256Sha256_SignAndEncrypt, POLICY.Aes256Sha256RsaPss_SignAndEncrypt
    logins = ("me", "correct-horse"), user.public_bytes(Encoding.DER)
    with OpcUaServer(folder, {}, policies=policies, logins=logins, trusts=client.__eq__) as up:
        yield up


def connect(server, **changes):
    async def policy():
        async with OpcUaAccess(OpcUaSettings(**usual | changes), Path(server.folder)).session() as client:
            assert await server_time(client) > T
            return client.security_policy

    usual = {"url": server.url, "ca_file": "authority.pem", "username": "me", "password_file": "password"}
    usual |= {"certificate_file": "client.der", "key_file": "client.key"}
    return asyncio.run(policy())


ANONYMOUS = {"username": None, "password_file": None}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ca_file": None, "check_certificate": False},
        ANONYMOUS | {"user_certificate_file": "user.der", "user_key_file": "user.key"},
    ],
)
def test_a_session_is_encrypted_with_the_best_policy(secured, changes):
    policy = connect(secured, **changes)
    assert policy.URI.endswith("Aes256_Sha256_RsaPss") and policy.Mode == ua.MessageSecurityMode.SignAndEncrypt


def test_a_fingerprint_may_be_written_as_tools_show_it(secured):
    assert connect(secured, ca_file=None, fingerprint=bytes.fromhex(secured.fingerprint).hex(":").upper())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ca_file": None}, "is not yet trusted"),
        ({"ca_file": None, "fingerprint": "ab" * 32}, "another certificate than `fingerprint`"),
        ({"ca_file": "client.der"}, "has a certificate that is not trusted"),
        ({"ca_file": "password"}, "is no certificate"),
        ({"password_file": "wrong"}, "refused the login"),
        (ANONYMOUS, "needs a login"),
        ({"certificate_file": None, "key_file": None}, "have the server trust .*opcua-client.der"),
        ({"key_file": "user.key"}, "must be the RSA key of"),
        ({"key_file": "absent.key"}, "no such file"),
        ({"security": "sign"}, "does not offer `sign`"),
    ],
)
def test_no_session_is_opened_unless_each_side_trusts_the_other(secured, changes, cause):
    with pytest.raises(InputError, match=cause) as caught:
        connect(secured, **changes)
    assert "horse" not in str(caught.value)


def test_an_authoritys_certificate_for_another_host_is_not_trusted(secured):
    with pytest.raises(InputError, match=r"not trusted.*subjectAltName"):
        connect(secured, url=secured.url.replace("127.0.0.1", "localhost"))
