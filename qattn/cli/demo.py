"""``qattn demo``: sixteen handwritten digits attend to each other."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from typing import TYPE_CHECKING, Any, cast

import click
import numpy as np

import qattn
from qattn._util.arrays import Floats
from qattn._util.text import printable
from qattn.cli.flags import output_flags, plan_flags, run_flags
from qattn.cli.options import resource_options, run_options
from qattn.cli.output import Destination
from qattn.cli.terminal import note, progress_bar, say
from qattn.options.options import BUDGETS
from qattn.results.tables import aligned

if TYPE_CHECKING:
    from qattn import Attention, Report, Result, StateAttention

_BETA, _BETA_OF_STATES = 3.0, 8.0
_FREE_SECONDS = 600
#: Each shot of a local score reads 100 qubits, so few are enough.
_SHOTS_OF_STATES = 1000
_BLOCKS, _ASCII = " ░▒▓█", " .+*#"
_COLOURS = ("default", "#3b528b", "#21918c", "#35b779", "#e0b000")


def load_demo() -> tuple[Attention, Floats, list[str]]:
    """The layer, tokens and labels of the demo.

    The tokens are four images each of the digits 0 to 3, pooled to 4x4 and scaled to sum to 1. A label such
    as ``2c`` means the third image of a 2. ``w_q`` and ``w_k`` project onto the three directions in which
    the digits' mean amplitudes differ, fitted on other images, and ``w_v`` is the identity.

    The images are from E. Alpaydin and C. Kaynak, Optical Recognition of Handwritten Digits, UCI Machine
    Learning Repository (1998), https://doi.org/10.24432/C50P49, under the licence CC BY 4.0.
    """
    data = json.loads(files("qattn.cli").joinpath("digits.json").read_bytes())
    pixels, weights, digits = np.array(data["pixels"], float), np.array(data["weights"]), data["digits"]
    labels = [f"{digit}{'abcd'[digits[:i].count(digit)]}" for i, digit in enumerate(digits)]
    layer = qattn.Attention(weights, weights, np.eye(pixels.shape[1]), beta=_BETA)
    return layer, pixels / pixels.sum(axis=1, keepdims=True), labels


def load_state_demo() -> tuple[StateAttention, Floats, list[str]]:
    """The same digits as states of 100 qubits, with their layer and labels.

    Each image is enlarged to 10x10, and winds row by row along a line of qubits. A blank pixel is the angle
    pi, at which the ZZ feature map entangles nothing. The map only sets phases, so the values are X, not Z.
    """
    from qiskit.circuit.library import zz_feature_map
    from scipy.ndimage import zoom

    _, pixels, labels = load_demo()
    ink = zoom((pixels / pixels.max(axis=1, keepdims=True)).reshape(-1, 4, 4), (1, 2.5, 2.5), order=1)
    ink[:, 1::2] = ink[:, 1::2, ::-1]
    x = np.pi * (1 - ink.reshape(len(labels), -1) / 2)
    qubits = x.shape[1]
    layer = qattn.StateAttention(
        zz_feature_map(qubits, reps=1, entanglement="linear"),
        observables=[("X" + "I" * qubit).rjust(qubits, "I") for qubit in range(qubits)],
        score="local",
        beta=_BETA_OF_STATES,
    )
    return layer, x, labels


def _print_heat_map(attention: Floats, labels: Sequence[str]) -> None:
    """The shade alone tells the value; colour only adds to it."""
    from rich.console import Console
    from rich.text import Text

    console = Console(soft_wrap=True, highlight=False)
    shades = _BLOCKS if console.encoding.startswith("utf") else _ASCII
    step = attention.max() / len(shades)
    levels = np.clip(attention / step, 0, len(shades) - 1).astype(int)
    console.print(Text("   " + "".join(f"{label:<3}" for label in labels).rstrip()))
    for i, (label, row) in enumerate(zip(labels, levels, strict=True)):
        line = Text.assemble(f"{label} ", *((shades[level] * 3, _COLOURS[level]) for level in row))
        if (level := len(shades) - 1 - i) >= 0:
            line.append_text(Text.assemble("   ", (shades[level] * 3, _COLOURS[level])))
            line.append(f" {level * step:.2f} to {(level + 1) * step:.2f}")
        line.rstrip()
        console.print(line)


def _distances(
    result: Result, layer: Attention | StateAttention, x: Floats, report: Report
) -> list[list[str]]:
    exact, uniform = layer.reference(x), replace(layer, beta=0.0).reference(x)
    grid = [["mean total variation", "from the classical layer", "expected from noise", "a uniform guess"]]
    for name in ("attention", "output") if layer.on_simplex else ("attention",):
        distance, guess = (
            np.abs(getattr(one, name) - getattr(exact, name)).sum(axis=1).mean() / 2
            for one in (result, uniform)
        )
        noise = report.expected_error.get(name)
        grid.append([name, f"{distance:#.2g}", f"{noise:#.2g}" if noise else "0", f"{guess:#.2g}"])
    return grid


def _costs(report: Report, backend: str | None) -> list[list[str]]:
    grid = [[f"circuit ({printable(backend or 'all-to-all')})", "qubits", "two-qubit gates", "depth"]]
    for name, cost in report.items():
        grid.append([name, f"{cost.qubits}", f"{cost.two_qubit_gates:,}", f"{cost.depth:,}"])
    return grid


def _device_defaults(device: str, given: Mapping[str, object], states: bool) -> dict[str, object]:
    """The options that suit a device, where none were given. Only simulated time is spent unasked."""
    suited: dict[str, object] = {} if states else {"projection": "compiled", "values": "compiled"}
    if device.startswith("realistic_") and given.keys().isdisjoint(BUDGETS):
        suited["seconds"] = min(_FREE_SECONDS, cast(float, given.get("max_seconds") or _FREE_SECONDS))
    elif given.keys().isdisjoint(BUDGETS) and (device.startswith("ibm_") or device == "least_busy"):
        suited["max_seconds"] = _FREE_SECONDS
        if states:
            suited["shots"] = _SHOTS_OF_STATES
    defaults = {name: one for name, one in suited.items() if name not in given}
    if defaults:
        note(
            f"on {device} the demo takes "
            + " ".join(f"--{name.replace('_', '-')} {one}" for name, one in defaults.items())
        )
    return defaults


@click.command(short_help="Run a layer on 16 handwritten digits.")
@click.option("--states", is_flag=True, help="Make each image a state of 100 qubits.")
@plan_flags
@run_flags
@output_flags
def demo(states: bool, **flags: Any) -> None:
    """Run an attention layer on 16 handwritten digits, and compare it with the classical layer.

    With --states the tokens are quantum states, which attend by their local score. Without it, --projection
    and --values default to compiled on a device, since those circuits are the shortest. A realistic
    device gets the free plan's ten minutes, and a real one may take at most that, unless you set the
    shots in another way.
    """
    destination = Destination.from_flags(flags)
    options = run_options(flags)
    device = None if flags["backend"] in (None, "aer", "numpy") else flags["backend"]
    if device:
        options |= _device_defaults(device, options, states)
    layer, x, labels = load_state_demo() if states else load_demo()
    with progress_bar() as progress:
        result = qattn.run(layer, x, labels=labels, progress=progress, **options)

    def show() -> None:
        spent = f"{result.shots:,} shots in all" if result.shots else "exact probabilities"
        say(f"Attention among 16 handwritten digits on {printable(result.route['backend'])}, {spent}.")
        if states:
            say(f"Each image is a state of {layer.d} qubits on a line, which a laptop can still simulate.")
        if cut := result.route["cut"]:
            say(f"The {result.route['cut_circuits']} were cut into circuits of at most {cut} qubits.")
        if result.seconds:
            say(f"On the device that is about {result.seconds:,.0f} s.")
        say("Each row shows where one image looks; 2c is the third image of a 2.\n")
        _print_heat_map(result.attention, labels)
        alike = np.equal.outer(*[[label[0] for label in labels]] * 2)
        share = (result.attention * alike).sum(axis=1).mean()
        say(f"\n{share:.0%} of the attention goes to the same digit; an even spread would give 25%.\n")
        report = qattn.resources(layer, x, **resource_options(options))
        say("\n".join(aligned(_distances(result, layer, x, report))) + "\n")
        if options.get("noise", 1) != 1:
            say("The expected figures go by the device's calibration, and so leave out --noise.\n")
        if not states and result.route["projection"] == "compiled":
            say("The host applied the weights, so the circuits measured only overlaps.")
            say("With --projection block the circuits apply them, and the error is several times larger.\n")
        say("\n".join(aligned(_costs(report, device))))
        say("\nImages: UCI optical digits, by E. Alpaydin and C. Kaynak (CC BY 4.0).")
        if states:
            say("Next: qattn run X.csv --layer FILE runs your own StateAttention, one token a row.")
        else:
            say("Next: qattn run X.csv runs your own tokens, one probability vector a row.")

    destination.deliver(result, show=show)
