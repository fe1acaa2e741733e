import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import qattn
from qattn.cli import main
from tests.jobs.cases import LAYER, SHOTS, X, assert_right
from tests.mock_ibm import TOKEN
from tests.mock_ibm.platform import INSTANCES

PLAN = f"x.csv --layer layer.npz --shots {SHOTS} --projection compiled --values compiled --no-mitigate"
SUBMIT = f"submit {PLAN} --backend ibm_lagos --record run.json"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("x.csv", X, delimiter=",")
    LAYER.save("layer.npz")


def command(words, status=0):
    outcome = CliRunner().invoke(main, words.split())
    assert outcome.exit_code == status, outcome.output
    return outcome


def test_real_processes_killed_as_ibm_accepts_each_job(ibm):
    for sent, words in enumerate([SUBMIT, "collect run.json"], start=1):
        ibm.fail("POST /jobs", None, accepted=True, then=lambda: process.kill())  # noqa: B023
        process = subprocess.Popen([sys.executable, "-m", "qattn", *words.split()])
        try:
            assert process.wait(120) not in (0, 1)
        finally:
            process.kill()
        jobs = json.loads(command("status run.json --offline --json").stdout)["jobs"]
        assert (len(ibm.jobs), jobs[-1]["id"], jobs[-1]["state"]) == (sent, None, "sending")
    assert_right(qattn.Result.from_dict(json.loads(command("collect run.json --json").stdout)))
    assert len(ibm.jobs) == 2


def test_submit_status_cancel_and_collect(ibm):
    assert "score" in command(f"{SUBMIT} --dry-run").stdout
    assert not ibm.jobs
    ibm.fates = ["Queued"]
    told = json.loads(command(f"{SUBMIT} --json").stdout)
    assert (told["state"], told["record"]) == ("queued", os.path.realpath("run.json"))
    assert "never replaces" in command(f"{SUBMIT} --mask causal", 1).stderr
    assert json.loads(command(f"{SUBMIT} --json").stdout)["jobs"] == told["jobs"]
    assert "job0  queued" in command("status run.json").stdout
    waited = command("collect run.json --timeout 0 --json", 75)
    assert (waited.stdout, "not done yet" in waited.stderr) == ("", True)
    assert json.loads(command("cancel run.json --json").stdout)["state"] == "cancelled"
    assert "collect --resend" in command("collect run.json", 1).stderr
    assert "would overwrite" in command("collect run.json -o run.json", 2).stderr
    assert "attention" in command("collect run.json --resend -o result.json").stdout
    assert_right(qattn.Result.load("result.json"))
    shown = command("status run.json").stdout
    assert re.search(rf"billed +{ibm.billed} s, on an estimate of 7 s", shown)
    assert re.search(rf"job1 +done +8,000 +4 +- +{ibm.jobs['job1'].bill}", shown)
    assert "is a result file" in command("status result.json", 1).stderr
    assert [job.id for job in ibm.paid] == ["job1", "job2"]


def test_backends():
    lines = {line.split()[0]: line.split()[1:4] for line in command("backends").stdout.splitlines()}
    assert (lines["ibm_lima"], lines["fake_kingston"]) == (["device", "5", "no"], ["fake", "156", "yes"])
    listed = json.loads(command("backends --offline --json").stdout)["backends"]
    assert {one["kind"] for one in listed} == {"simulator", "fake", "realistic", "profile"}


def test_no_account_and_then_a_saved_one_named_in_a_profile(ibm, tmp_path):
    """Qiskit fixes the path of its accounts when it is imported, so this takes a process of its own."""
    (tmp_path / "lab.toml").write_text('version = 1\nbackend = "ibm_lagos"\n[account]\nname = "lab"')
    script = f"""
from click.testing import CliRunner
from qiskit_ibm_runtime import QiskitRuntimeService
from qattn.cli import main
print(CliRunner().invoke(main, {SUBMIT.split()}).output, end="")
url = {ibm.environment["QISKIT_IBM_URL"]!r}
QiskitRuntimeService.save_account({TOKEN!r}, url, {INSTANCES["lab"]!r}, name="lab")
assert CliRunner().invoke(main, {SUBMIT.replace("ibm_lagos", "lab.toml").split()}).exit_code == 0
QiskitRuntimeService.save_account("other-token", url, {INSTANCES["open"]!r}, set_as_default=True)
assert CliRunner().invoke(main, ["collect", "run.json"]).exit_code == 0
"""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("QISKIT_IBM")}
    environment |= {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path)}
    child = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    (message,) = child.stdout.splitlines()
    assert all(words in message for words in ("No IBM Quantum account", "save_account", "fake_kingston"))
    assert [job.instance for job in ibm.paid] == [INSTANCES["lab"]] * 2
    assert TOKEN not in (tmp_path / "run.json").read_text() + child.stderr
