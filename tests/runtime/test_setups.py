"""The files in cluster/, checked as far as they can be without a cloud, Kubernetes or Slurm."""

import json
import re
import subprocess
from importlib.metadata import distribution

import jsonschema
import yaml

from tests.runtime.programs import ROOT

FOLDER = ROOT / "cluster"


def test_the_launcher_file_meets_rays_schema_with_a_token():
    schema = json.loads(distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text())
    config = yaml.safe_load((FOLDER / "launcher.yaml").read_text())
    jsonschema.validate(config, schema)
    assert config["auth_mode"] == "token"


def test_the_rayjob_has_a_token_and_room_for_its_workers():
    job = yaml.safe_load((FOLDER / "rayjob.yaml").read_text())["spec"]
    cluster, options = job["rayClusterSpec"], dict(re.findall(r"--(\w+) (\S+)", job["entrypoint"]))
    [group] = cluster["workerGroupSpecs"]
    limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert int(options["workers"]) == group["replicas"] * int(limits["nvidia.com/gpu"])
    assert int(options["threads"]) <= int(limits["cpu"])
    assert f"FROM rayproject/ray:{cluster['rayVersion']}-" in (FOLDER / "Dockerfile").read_text()


def test_the_slurm_script_starts_each_node_with_the_token_then_runs_the_command(tmp_path):
    mocks = {
        "scontrol": "printf 'a\\nb\\nc\\n'",
        "getent": "printf '127.0.1.1 STREAM a\\n192.0.2.7 STREAM a\\n192.0.2.7 DGRAM\\n'",
        "python": "echo secret",
        "srun": 'echo "$RAY_AUTH_MODE $RAY_AUTH_TOKEN $*"',
    }
    for name, body in mocks.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_JOB_NODELIST": "[a-c]"}
    variables |= {"SLURM_JOB_ID": "42", "SLURM_CPUS_ON_NODE": "8"}
    command = ["bash", FOLDER / "slurm.sbatch", "printenv", "RAY_ADDRESS"]
    lines = subprocess.check_output(command, env=variables, text=True).splitlines()
    assert "192.0.2.7:20042" in lines
    head, *others = sorted(line for line in lines if line.startswith("token secret "))
    assert "--nodelist=a" in head
    assert "--head --node-ip-address=192.0.2.7 --port=20042" in head
    assert [line.endswith("--address=192.0.2.7:20042") for line in others] == [True, True]
