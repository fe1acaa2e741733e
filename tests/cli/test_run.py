"""``qattn run`` and ``qattn resources``."""

import json
import math
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qattn

X = np.array([[0.25, 0.75], [0.5, 0.5], [0.875, 0.125]])
IDENTITY = (np.eye(2),) * 3


def strict(outcome):
    return json.loads(outcome.stdout, parse_constant=pytest.fail)


def assert_matches(document, exact):
    for name in ("scores", "attention", "output"):
        assert_allclose(np.array(document[name], float), getattr(exact, name), atol=1e-9)


def test_json_is_the_result_of_the_library(cli):
    layer, labels = qattn.Attention(*IDENTITY), ["the", "cat", "sat"]
    expected = qattn.run(layer, X, shots=500, seed=3, mask="causal", labels=labels)
    assert strict(cli("run x.csv --shots 5e2 --seed 3 --mask causal --json")) == expected.to_dict()


def test_weights_mask_and_counts_from_files_and_standard_input(cli):
    w_q, w_v, mask = np.array([[1, 2j], [-1, 0.5]]), np.array([[0.1, 0.6], [0.9, 0.4]]), np.tri(3).T
    np.save("q.npy", w_q)
    Path("v.txt").write_text("Values\n10% 60%\n90% 40%\n")
    Path("m.json").write_text(json.dumps(mask.astype(bool).tolist()))
    line = "run - --normalize --wq q.npy --wv v.txt --mask m.json --beta -2 --eta 2pi/3 --exact --json"
    outcome = cli(line, input="2;6\r\n4;4\r\n7;1\r\n".encode("utf-16"))
    assert_matches(
        strict(outcome), qattn.Attention(w_q, np.eye(2), w_v, -2, 2 * math.pi / 3).reference(X, mask)
    )
    assert outcome.stderr == "qattn: note: v.txt: line 1 was skipped as a title: 'Values'\n"


def test_a_saved_layer_keeps_what_flags_do_not_change(cli):
    layer = qattn.Attention.random(2, 0, beta=2, eta=1)
    layer.save("l.npz")
    changed = qattn.Attention(layer.w_q, layer.w_k, layer.w_v, 0, 1)
    assert_matches(strict(cli("run x.csv --layer l.npz --shots exact --json")), layer.reference(X))
    assert_matches(strict(cli("run x.csv --layer l.npz --beta 0 --exact --json")), changed.reference(X))


def test_a_stack_of_heads(cli):
    heads = qattn.MultiHead([qattn.Attention.random(2, seed) for seed in (0, 1)], "concat")
    layer = qattn.Stack([heads, qattn.Attention.random(4, 2)])
    layer.save("l.npz")
    outcome = cli("run x.csv --layer l.npz --exact -o r.json --plot r.svg")
    assert "attention, layer 1 (" in outcome.stdout
    assert_matches(json.loads(Path("r.json").read_text()), layer.reference(X))
    assert "is a Stack" in cli("run x.csv --layer l.npz --beta 2", status=2).stderr


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--backend fake_fez --shots 1,000 --seed 0", {"backend": "fake_fez", "shots": 1000, "seed": 0}),
        ("--shots exact --no-mitigate", {"shots": None, "mitigate": False}),
        ("--precision 0.1 --mitigate", {"precision": 0.1, "mitigate": True}),
        ("--attention-precision 0.1 --normalize", {"attention_precision": 0.1, "normalize": True}),
        ("--projection compiled --tokens pairwise", {"projection": "compiled", "tokens": "pairwise"}),
        ("--values compiled --estimator amplitude", {"values": "compiled", "estimator": "amplitude"}),
        ("--max-seconds 9 --record r.json", {"max_seconds": 9, "record": "r.json"}),
        ("--softmax qsvt", {"softmax": "qsvt"}),
        ("--softmax qsvt --tolerance 1e-4", {"softmax": qattn.QSVT(tolerance=1e-4)}),
        ("--depth 4", {"estimator": qattn.AmplitudeEstimation(depth=4)}),
        ("--tests 3", {"softmax": qattn.FeedForward(tests=3)}),
        ("--stages 0", {"softmax": qattn.PostSelect(stages=0)}),
        ("--stages 0.25,0.75 --amplify standard", {"softmax": qattn.PostSelect((0.25, 0.75), "standard")}),
    ],
)
def test_only_the_flags_given_are_passed_on(cli, monkeypatch, flags, options):
    seen = {}

    def spy(layer, x, **given):
        seen.update(given)
        raise ValueError("seen")

    monkeypatch.setattr(qattn, "run", spy)
    cli(f"run x.csv {flags}", status=1)
    assert seen == {"labels": ("the", "cat", "sat"), "progress": None, **options}


def test_workers_do_not_change_the_result(cli, monkeypatch):
    alone, run, executors = strict(cli("run x.csv --seed 1 --json")), qattn.run, []
    monkeypatch.setattr(qattn, "run", lambda *a, **k: executors.append(k["executor"]) or run(*a, **k))
    assert strict(cli("run x.csv --seed 1 --json --workers 1")) == alone
    assert isinstance(executors[0], ProcessPoolExecutor)


def test_resources_and_a_dry_run_print_the_report_and_run_nothing(cli, monkeypatch):
    monkeypatch.setattr(qattn, "run", pytest.fail)
    report = qattn.resources(qattn.Attention(*IDENTITY), X, mask="causal", shots=100)
    assert strict(cli("resources x.csv --mask causal --shots 100 --json")) == report.to_dict()
    dry = cli("run x.csv --mask causal --shots 100 --dry-run --workers 2 --record j.json -o r.json")
    assert dry.stdout == f"{report}\n"
    assert [path.name for path in Path().iterdir()] == ["x.csv"]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("run", 2, "Missing argument 'X'. (see qattn run --help)"),
        ("rum", 2, "No such command"),
        ("run x.csv --shot 5", 2, "--shots"),
        ("run x.csv --shots 0.5", 2, "'0.5' is neither a positive whole number"),
        ("run x.csv --shots nan", 2, "'nan' is neither"),
        ("run x.csv --beta inf", 2, "'inf' is not a finite number"),
        ("run x.csv --encoding klingon", 2, "not a known encoding"),
        ("run x.csv --exact --precision 0.1", 2, "--exact and --precision both set the shots"),
        ("run x.csv --softmax qsvt --tests 2", 2, "--tests belongs to --softmax feedforward"),
        ("run x.csv --layer l.npz --wq x.csv", 2, "cannot go with --wq"),
        ("run - --mask -", 2, "only one table"),
        ("run x.csv -o x.csv", 2, "would overwrite"),
        ("run x.csv -o r.txt", 2, "must end in .json, .csv, .tsv or .xlsx"),
        ("run x.csv --plot no/p.png", 1, "there is no folder"),
        ("run nothing.csv", 1, "nothing.csv: No such file"),
        ("run x.csv --mask casual", 1, "--mask 'casual' is neither 'causal' nor a file"),
        ("run x.csv --layer x.csv", 1, "not a qattn layer file"),
        ("run x.csv --wv x.csv", 1, "x.csv is 3 by 2"),
        ("run x.csv --wk swapped.csv", 1, "has 'b' where the tokens' file has 'a'"),
        ("run counts.csv", 1, "--normalize"),
        ("run x.csv --softmax qsvt --projection block", 1, "--projection compiled"),
        ("run x.csv --backend are", 1, "'are'"),
    ],
)
def test_an_error_is_one_line(cli, line, status, message):
    Path("counts.csv").write_text("3,4\n5,6\n")
    Path("swapped.csv").write_text("b,a\n3,4\n5,6\n")
    outcome = cli(line, status=status)
    assert outcome.stdout == ""
    assert outcome.stderr.startswith("qattn: error: ")
    assert outcome.stderr.count("\n") == 1
    assert message in outcome.stderr


def test_raw_counts_are_printed_and_saved(cli):
    layer, labels = qattn.Attention(*IDENTITY), ["the", "cat", "sat"]
    expected = qattn.run(layer, X, shots=50, seed=3, labels=labels, keep_counts=True)
    printed = strict(cli("run x.csv --shots 50 --seed 3 --keep-counts --json"))
    cli("run x.csv --shots 50 --seed 3 --keep-counts -o r.JSON")
    for document in (printed, json.loads(Path("r.JSON").read_text())):
        assert [one["name"] for one in document["experiments"]] == [one.name for one in expected.experiments]
    saved = qattn.Result.load("r.JSON").experiments
    assert [list(one.counts) for one in saved] == [list(one.counts) for one in expected.experiments]
    assert sum(sum(table.values()) for one in saved for table in one.counts) == expected.shots > 0
    assert not strict(cli("run x.csv --shots 50 --seed 3 --json")).get("experiments")


@pytest.mark.parametrize("command", ["run x.csv", "demo"])
@pytest.mark.parametrize("output", ["", "-o r.csv", "-o r.tsv", "-o r.xlsx", "--plot r.png"])
def test_raw_counts_with_no_place_to_go_are_refused_before_the_run(cli, monkeypatch, command, output):
    monkeypatch.setattr(qattn, "run", lambda *_, **__: pytest.fail("the run began"))
    outcome = cli(f"{command} --keep-counts {output}", status=2)
    assert "add --json, or --output FILE.json" in outcome.stderr
    assert not list(Path().glob("r.*"))


def test_a_submitted_run_keeps_its_raw_counts(cli):
    cli("submit x.csv --shots 50 --keep-counts --record job.json")
    assert "collect again with --json" in cli("collect job.json").stderr
    outcome = cli("collect job.json --json")
    assert strict(outcome)["experiments"]
    assert not outcome.stderr


def test_raw_counts_do_not_change_the_cost(cli):
    assert strict(cli("submit x.csv --keep-counts --dry-run --json")) == strict(cli("resources x.csv --json"))


def test_resources_counts_t_gates_and_says_what_was_cut(cli):
    pytest.importorskip("qiskit", minversion="2.3")
    report = qattn.resources(qattn.Attention(*IDENTITY), X, synthesis_error=1e-4, cut=3)
    assert strict(cli("resources x.csv --synthesis-error 1e-4 --cut 3 --json")) == report.to_dict()
    assert "The rows are cut into parts of at most 3 qubits" in cli("resources x.csv --cut 3").stdout
    assert "--synthesis-error must be" in cli("resources x.csv --synthesis-error 2", status=1).stderr
