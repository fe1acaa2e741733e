"""``qattn circuit``, and the gallery that it keeps in the repository."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from click.testing import CliRunner
from qiskit import qasm3, qpy

from qattn.cli.circuit.catalogue import PRIMITIVES, Example, build
from qattn.cli.circuit.command import circuit
from qattn.cli.circuit.drawing import boxed
from qattn.cli.circuit.gallery import index
from qattn.cli.errors import Program
from tests.circuits.oracles import action, close, exact, matrix

GALLERY = Path(__file__).parents[2] / "circuits"
STALE = "run `qattn circuit --gallery circuits`"


def qattn(*words, status=0, charset="utf-8"):
    result = CliRunner(charset=charset).invoke(Program("qattn", [circuit]), ["circuit", *map(str, words)])
    assert result.exit_code == status, result.output
    return result.stderr if status else result.stdout


@cache
def built(name):
    return build(name, Example(4, 4))


@pytest.mark.parametrize("name", PRIMITIVES)
def test_a_gallery_file_does_what_its_builder_does(name):
    text = (GALLERY / f"{name}.qasm").read_text(encoding="utf-8")
    loaded, wanted = qasm3.loads(text), built(name)
    # Synthesis is free in what it leaves outside the block, and that may differ between machines.
    if name == "block_encoding":
        close(matrix(loaded)[:4, :4], matrix(wanted)[:4, :4])
    elif name == "block_hadamard_test":
        close(*(exact(one, "ancilla_bits", "test_bits")[0] @ [1, -1] for one in (loaded, wanted)))
    elif wanted.clbits and name != "feedforward_values":
        close(*(exact(one, *(bits.name for bits in one.cregs)) for one in (loaded, wanted)))
    else:
        close(action(loaded), action(wanted))
    if "scale" in wanted.metadata:
        close(float(text.rpartition("// scale = ")[2]), wanted.metadata["scale"])


def test_the_gallery_and_its_index_are_current():
    files = {"README.md", *(f"{name}.{suffix}" for name in PRIMITIVES for suffix in ("qasm", "txt"))}
    assert {path.name for path in GALLERY.iterdir()} == files, STALE
    wanted = index({name: built(name) for name in PRIMITIVES}, 4, 4, 0)
    assert (GALLERY / "README.md").read_text(encoding="utf-8") == wanted, STALE


def test_one_command_writes_the_gallery_at_any_size(tmp_path):
    folder = tmp_path / "new" / "gallery"
    assert f"{2 * len(PRIMITIVES) + 1} files" in qattn("--gallery", folder, "-n", 1, "-d", 1)
    assert {path.name for path in folder.iterdir()} == {path.name for path in GALLERY.iterdir()}
    assert "n = 1" in (folder / "README.md").read_text(encoding="utf-8")


def test_the_gallery_never_replaces_other_files(tmp_path):
    (tmp_path / "README.md").write_text("mine")
    assert "is no gallery" in qattn("--gallery", tmp_path, status=1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_without_a_name_it_lists_the_primitives():
    assert [line.split()[0] for line in qattn().splitlines()[1:]] == list(PRIMITIVES)


def test_it_draws_at_the_size_asked_for():
    drawn = qattn("Hadamard-Test", "-d", 8)
    assert "data_2" in drawn
    assert "data_3" not in drawn
    assert " pair " in drawn
    opened = qattn("hadamard", "--decompose", "--parameterized")
    assert "Ry(pair[5])" in opened
    assert " pair " not in opened


@pytest.mark.parametrize("name", PRIMITIVES)
def test_every_load_is_labelled_by_what_it_loads(name):
    labels = {step.label for step in built(name).data if step.name == "mux_ry"}
    assert not labels & {None, "load"}
    assert "mux_ry" not in (GALLERY / f"{name}.txt").read_text(encoding="utf-8").lower(), STALE


def test_a_load_is_one_box_with_its_targets_first():
    row = built("row_circuit")
    shown = {step.label: step.qubits for step in boxed(row).data if step.label}
    source, feature, value, residual, _ = map(tuple, row.qregs)
    loads = {"attention": source, "tokens": feature + source, "w_v": value + feature, "token": residual}
    assert shown == loads
    undone = boxed(built("value_channel").inverse())
    assert [(step.label, step.qubits) for step in undone.data] == [
        ("w_v†", value + feature),
        ("tokens†", feature + source),
    ]


def test_it_draws_pictures(tmp_path):
    for name, start in {"c.png": b"\x89PNG", "c.SVG": b"<?xml", "c.pdf": b"%PDF"}.items():
        assert qattn("compiled_values", "-n", 2, "-d", 2, "-o", tmp_path / name) == ""
        assert (tmp_path / name).read_bytes().startswith(start)
    # Matplotlib writes each text of an SVG into a comment beside its outline.
    assert "<!-- values -->" in (tmp_path / "c.SVG").read_text(encoding="utf-8")


def test_a_drawing_suits_a_terminal_without_box_characters():
    drawn = qattn("gated_residual", charset="cp1252")
    assert drawn.isascii()
    assert "\\u" not in drawn
    assert len(set(map(len, drawn.splitlines()[1:6:2]))) == 1


@pytest.mark.parametrize("parameterized", [False, True])
def test_it_writes_both_formats(tmp_path, parameterized):
    flags = ["-n", 2, "-d", 3, "--seed", 9, *["--parameterized"] * parameterized]
    wanted = build("compiled_values", Example(2, 3, 9, parameterized=parameterized))
    for name in ("c.qasm", "c.QPY", "c.txt"):
        assert qattn("compiled_values", *flags, "-o", tmp_path / name) == ""
    text = (tmp_path / "c.qasm").read_text()
    assert text == qattn("compiled_values", *flags, "--qasm")
    assert "value_1" in (tmp_path / "c.txt").read_text(encoding="utf-8")
    with (tmp_path / "c.QPY").open("rb") as file:
        for loaded in (qasm3.loads(text), *qpy.load(file)):
            close(*(matrix(one.assign_parameters(range(6 * parameterized))) for one in (loaded, wanted)))


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["hadamrd_test"], 2, "did you mean hadamard_test"),
        (["feedforward"], 2, "feedforward_register or feedforward_values"),
        (["zzz"], 2, "lists them"),
        (["--qasm"], 2, "needs the NAME"),
        (["row", "--gallery", "g"], 2, "takes no NAME"),
        (["row", "-o", "row.gif"], 2, "must end in .qasm, .qpy, .txt, .png"),
        (["row", "-n", "32", "-d", "16", "--decompose", "-o", "row.png"], 1, "a picture has room for"),
        (["row", "--qasm", "-o", "row.qpy"], 2, "does not go with"),
        (["row", "-n", "0"], 2, "not in the range"),
        (["row", "-o", "missing/row.qasm"], 1, "no folder"),
        (["feedforward_values", "--parameterized"], 1, "no template"),
    ],
)
def test_misuse_gets_one_line_and_writes_nothing(words, status, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (line,) = qattn(*words, status=status).splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_help_does_not_load_qiskit():
    code = (
        "import sys; from qattn.cli import main\n"
        "try: main(['circuit', '--help'])\n"
        "finally: assert 'qiskit' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--gallery" in done.stdout
