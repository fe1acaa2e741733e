import json
import re

import numpy as np
import pytest

import qattn
from qattn.cli.demo import load_demo

ALIKE = np.kron(np.eye(4), np.ones((4, 4)))


def test_like_digits_attend_to_each_other_at_default_settings(cli):
    layer, x, labels = load_demo()
    result = qattn.Result.from_dict(json.loads(cli("demo --seed 0 --json").stdout))
    assert x.shape == (16, 16)
    assert result.labels == tuple(labels) == tuple(digit + image for digit in "0123" for image in "abcd")
    assert result.route["projection"] == "block"
    assert np.all((result.attention * ALIKE).sum(axis=1) > 0.5)
    assert np.mean(abs(result.attention - layer.reference(x).attention) < 3 * result.attention_stderr) > 0.95


def test_a_device_gets_the_short_circuits_and_is_told_so(cli, monkeypatch):
    seen = {}

    def spy(layer, x, **options):
        seen.update(options)
        raise ValueError("seen")

    monkeypatch.setattr(qattn, "run", spy)
    assert "takes --values compiled\n" in cli("demo --backend fake_fez --projection block", status=1).stderr
    assert (seen["projection"], seen["values"]) == ("block", "compiled")
    assert "seconds" not in seen
    for flags, seconds in [("", 600), ("--seconds 50", 50), ("--max-seconds 80", 80), ("--shots 9", None)]:
        seen.clear()
        cli(f"demo --backend realistic_fez {flags}", status=1)
        assert seen.get("seconds") == seconds


@pytest.mark.parametrize(("encoding", "darkest"), [("utf-8", "███"), ("ascii", "###")])
def test_what_it_prints_is_measured(cli, encoding, darkest):
    layer, x, _ = load_demo()
    text = cli("demo --seed 1 --shots 20000", charset=encoding).stdout
    result = qattn.run(layer, x, seed=1, shots=20_000)
    i, j = np.unravel_index(result.attention.argmax(), (16, 16))
    assert text.splitlines()[4 + i][3 + 3 * j : 6 + 3 * j] == darkest
    distance, noise, guess = map(float, re.search(r"^output +(\S+) +(\S+) +(\S+)$", text, re.M).groups())
    assert guess == pytest.approx(
        abs((x + x.mean(axis=0)) / 2 - layer.reference(x).output).sum() / 32, rel=0.05
    )
    assert distance == pytest.approx(abs(result.output - layer.reference(x).output).sum() / 32, rel=0.05)
    assert noise == pytest.approx(distance, rel=0.3)
    row = qattn.resources(layer, x)["row"]
    assert re.search(rf"^row +{row.qubits} +{row.two_qubit_gates:,} ", text, re.M)
    guess = float(re.search(r"^attention +\S+ +\S+ +(\S+)$", text, re.M).group(1))
    assert guess == pytest.approx(abs(layer.reference(x).attention - 1 / 16).sum() / 32, rel=0.05)
    assert "Alpaydin" in text


def test_the_expected_error_is_the_mean_over_seeds(cli):
    layer, x, _ = load_demo()
    noise = float(re.search(r"^attention +\S+ +(\S+) ", cli("demo --seed 0").stdout, re.M).group(1))
    runs = np.array([qattn.run(layer, x, seed=seed, backend="numpy").attention for seed in range(30)])
    # One run's error varies by a tenth, so the mean of thirty by 2%.
    assert noise == pytest.approx(abs(runs - layer.reference(x).attention).sum(axis=2).mean() / 2, rel=0.08)


def test_the_demo_saves_its_raw_counts(cli):
    outcome = cli("demo --projection compiled --values compiled --shots 20 --keep-counts -o r.json")
    assert "The host applied the weights" in outcome.stdout
    assert qattn.Result.load("r.json").experiments


def test_the_digits_as_states_of_100_qubits(cli):
    text = cli("demo --states --seed 0").stdout
    distance, noise = map(float, re.search(r"^attention +(\S+) +(\S+) ", text, re.M).groups())
    assert 0 < distance < 3 * noise < 0.05
    assert int(re.search(r"(\d+)% of the attention goes to the same digit", text).group(1)) > 50
    assert re.search(r"^score +100 ", text, re.M)
