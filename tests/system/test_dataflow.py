"""The job for Dataflow, built with no network, and the files that deploy it."""

import json
import os
import re
import subprocess
import sys
from importlib import metadata

import pytest
import yaml
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2 as protos

from stagewatch.transforms.cluster.wheel import build_wheel
from support import ROOT, stagewatch
from support.cluster import extras_python, jars, own_network  # noqa: F401
from support.streaming import STAGES, large_model, model

pytestmark = pytest.mark.usefixtures("own_network")

CLOUD = ["--project=plant", "--region=europe-west1", "--temp_location=gs://bucket/temp", "--dry_run=True", "--no_auth"]

# Runs the template's entry point, and keeps the job that Dataflow's runner would have sent.
LAUNCH = """
import json, pathlib, runpy, sys
from apache_beam.runners.dataflow.internal import apiclient
build = apiclient.Job.__init__
def keep(self, options, graph):
    build(self, options, graph)
    pathlib.Path("graph").write_bytes(graph.SerializeToString())
    pathlib.Path("options").write_text(json.dumps(options.get_all_options(drop_default=True), default=str))
apiclient.Job.__init__ = keep
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def write_plant(folder, fitted, **kafka):
    stages = [{"name": name, "topic": name, "sensors": list(sensors)} for name, sensors in STAGES.items()]
    plant = {"plant": "mill", "period": "1s", "stages": stages, "kafka": {"scores_topic": "scores"} | kafka}
    (folder / "plant.yaml").write_text(yaml.safe_dump(plant))
    (folder / "plant.model").write_bytes(fitted.to_bytes())


def launch(folder, *options):
    own = ["--plant=plant.yaml", "--model=plant.model", f"--kafka_jars={jars('dataflow')}"]
    command = [extras_python(), "-c", LAUNCH, ROOT / "deploy/dataflow/main.py", *own, *options]
    environment = os.environ | {"NO_GCE_CHECK": "true", "KAFKA_PASSWORD": "hunter2"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)


def build(folder, fitted, *options):
    write_plant(folder, fitted)
    done = launch(folder, *CLOUD, *options)
    assert done.returncode == 0, done.stderr
    return protos.Pipeline.FromString((folder / "graph").read_bytes()), json.loads((folder / "options").read_text())


@pytest.fixture(scope="module")
def job(own_network, tmp_path_factory):  # noqa: F811
    return build(tmp_path_factory.mktemp("job"), model())


def stateful_steps(graph):
    steps = [
        step for step in graph.components.transforms.values() if step.spec.urn == common_urns.primitives.PAR_DO.urn
    ]
    payloads = ((step, protos.ParDoPayload.FromString(step.spec.payload)) for step in steps)
    return [(step, payload) for step, payload in payloads if payload.state_specs or payload.timer_family_specs]


def test_the_job_uses_only_the_state_and_timers_that_dataflow_supports(job):
    """Runner v2 has no set, map or multimap state, needs keys with a fixed encoding, and windows that do not merge."""
    graph, options = job
    assert options["streaming"]
    found = {}
    for step, payload in stateful_steps(graph):
        states = {name: spec.WhichOneof("spec") for name, spec in payload.state_specs.items()}
        found[step.unique_name] = states, [spec.time_domain for spec in payload.timer_family_specs.values()]
        assert not (payload.requires_time_sorted_input or payload.on_window_expiration_timer_family_spec)
        (source,) = (graph.components.pcollections[name] for name in step.inputs.values())
        key = graph.components.coders[graph.components.coders[source.coder_id].component_coder_ids[0]]
        assert key.spec.urn == common_urns.coders.STRING_UTF8.urn
        windows = graph.components.windowing_strategies[source.windowing_strategy_id]
        assert windows.window_fn.urn == common_urns.global_windows.urn
    value, clock = "read_modify_write_spec", protos.TimeDomain.PROCESSING_TIME
    # These names are in users' running jobs and savepoints: changing one breaks their updates.
    assert found == {
        "Messages/Decode": ({"cursor": value, "waiting": "bag_spec"}, [clock]),
        "Plant/Monitor/ParDo(_MonitorWithTimer)": (
            {"line": value, "promoted": value, "version": value, "journal": "bag_spec"},
            [clock],
        ),
        "Overseer/ParDo(Overseer)": ({"oversight": value, "promoted": value}, [clock]),
        "Status": ({"summaries": "bag_spec", "counts": "bag_spec"}, []),
    }


def test_the_package_and_the_jars_are_staged_for_the_workers(job):
    staged = [
        protos.ArtifactStagingToRolePayload.FromString(artifact.role_payload).staged_name
        for environment in job[0].components.environments.values()
        for artifact in environment.dependencies
    ]
    assert f"stagewatch-{metadata.version('stagewatch')}-py3-none-any.whl" in staged
    assert any(name.startswith("beam-sdks-java-io-kafka") for name in staged)
    assert any(name.startswith("kafka-clients") for name in staged)


def test_a_refitted_model_keeps_every_steps_name_so_that_an_update_matches(job, tmp_path):
    again, options = build(tmp_path, model(seed=5), "--sdk_container_image=stagewatch", "--sdk_location=container")
    names = [sorted(step.unique_name for step in graph.components.transforms.values()) for graph in (job[0], again)]
    assert names[0] == names[1]
    assert not any(re.search(r"lambda|\.py:\d", name) for name in names[0])
    assert "extra_packages" not in options


def test_the_wheel_installs_and_works_without_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--target", tmp_path / "site"]
    subprocess.run([*pip, build_wheel(tmp_path)], check=True)
    script = "import stagewatch.transforms.cluster.job as job; print(job.__file__)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True)
    assert done.stdout.startswith(str(tmp_path)), done.stderr
    (about,) = metadata.distributions(path=[str(tmp_path / "site")])
    assert any(requirement.startswith("numba") for requirement in about.requires)


def test_secrets_go_into_the_graph_only_when_allowed(tmp_path):
    write_plant(tmp_path, model(), sasl={"username": "mill", "password_env": "KAFKA_PASSWORD"})
    done = launch(tmp_path, *CLOUD)
    assert (done.returncode, "--kafka_secrets_in_graph" in done.stderr) == (2, True)
    assert "hunter2" not in done.stdout + done.stderr


def test_a_model_that_would_swell_the_graph_must_be_in_shared_storage(tmp_path):
    write_plant(tmp_path, large_model())
    done = launch(tmp_path, *CLOUD)
    assert (done.returncode, "copy it to gs://" in done.stderr) == (2, True)


def test_what_is_missing_is_named(tmp_path):
    write_plant(tmp_path, model())
    done = launch(tmp_path, *CLOUD[2:])
    assert (done.returncode, done.stderr.splitlines()[-1]) == (2, "error: Dataflow needs --project and --region")
    command = ("run", "plant.yaml", "--model", "plant.model", "--")
    assert "Nonesuch" in stagewatch(*command, "--runner=Nonesuch", cwd=tmp_path, status=2).stderr
    refused = stagewatch(*command, "--runner=DataflowRunner", "--kafka_reader=python", cwd=tmp_path, status=2)
    assert "works on Flink only" in refused.stderr


def test_every_deployment_file_names_the_beam_that_is_installed():
    files = [
        *ROOT.glob("deploy/[df]*/pom.xml"),
        *ROOT.glob("deploy/*/Dockerfile"),
        ROOT / "deploy/flink/deployment.yaml",
    ]
    for file in files:
        named = re.findall(r"(?:<beam.version>|_sdk:|beam-runners-flink-[\d.]+-)(\d+\.\d+\.\d+)", file.read_text())
        assert set(named) == {metadata.version("apache-beam")}, file
    (flink,) = set(re.findall(r"flink:([\d.]+)-", (ROOT / "deploy/flink/Dockerfile").read_text()))
    assert f"flink-core-{flink}.jar" in os.listdir(jars("flink"))  # noqa: PTH208


def test_the_launch_script_passes_the_templates_parameters(tmp_path):
    """With stand-ins for docker and gcloud that only note how they were called."""
    for tool in ("docker", "gcloud"):
        (tmp_path / tool).write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\n')
        (tmp_path / tool).chmod(0o755)
    settings = {"IMAGE": "image", "LAUNCHER": "launcher", "FOLDER": "gs://bucket/", "REGION": "europe-west1"}
    command = [ROOT / "deploy/dataflow/launch", "mill", "gs://bucket/plant.yaml", "gs://bucket/plant.model", "--update"]
    subprocess.run(command, env=settings | {"PATH": f"{tmp_path}:/usr/bin:/bin"}, check=True)
    words = (tmp_path / "calls").read_text().splitlines()[-1].split()
    passed = dict(pair.split("=") for pair in words[words.index("--parameters") + 1].split(","))
    for parameter in json.loads((ROOT / "deploy/dataflow/metadata.json").read_text())["parameters"]:
        assert re.match(parameter["regexes"][0], passed[parameter["name"]])
    assert words[-1] == "--update"
