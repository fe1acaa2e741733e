"""``--cut`` and ``--seconds``."""

import json

import pytest


@pytest.fixture(autouse=True)
def _tokens(cli):
    with open("x.csv", "w") as file:
        file.write("0.1,0.2,0.3,0.4\n0.4,0.3,0.2,0.1\n")


@pytest.mark.parametrize(("text", "cut"), [("3", 3), ("none", False), ("false", False), ("auto", False)])
def test_the_result_says_what_was_cut(cli, text, cut):
    assert json.loads(cli(f"run x.csv --cut {text} --exact --json").stdout)["route"]["cut"] == cut


def test_the_text_says_what_was_cut(cli):
    assert "cut 3, cut_circuits scores and rows" in " ".join(cli("run x.csv --cut 3").stdout.split())


def test_seconds_are_spent(cli):
    report = cli("resources x.csv --backend fake_guadalupe --projection compiled --seconds 50 --json").stdout
    assert 42 <= json.loads(report)["seconds"] <= 50
