"""The program as a process: how it starts, and how it ends."""

import io
import os
import pickle
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

import qattn
from qattn._util.messages import Message
from qattn.cli import main, terminal
from qattn.cli.errors import in_flags

HELP = """
import sys
from qattn.cli import main
for words in (["--version"], ["--help"], [], *([name, "--help"] for name in main.commands)):
    try:
        main(words)
    except SystemExit as end:
        assert end.code == 0
assert not {name.split(".")[0] for name in sys.modules} & {"qiskit", "matplotlib", "scipy", "openpyxl"}
"""


def test_help_needs_no_qiskit():
    shown = subprocess.run([sys.executable, "-c", HELP], capture_output=True, text=True, check=True).stdout
    assert shown.startswith(f"qattn {qattn.__version__}\n")
    assert "--attention-precision" in shown


def test_an_ascii_terminal_gets_escapes():
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "qattn", "run", "-"]
    done = subprocess.run(
        command, input="猫,1,0\n".encode(), capture_output=True, env=os.environ | ascii_only
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\u732b" in done.stdout


def test_a_closed_pipe_ends_quietly_and_the_files_are_written(cli, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "qattn", "run", "x.csv", "-o", "r.json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")
    assert qattn.Result.load(tmp_path / "r.json").labels == ("the", "cat", "sat")


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (KeyError("k"), 1, "KeyError: 'k' (set QATTN_DEBUG=1 for a traceback)"),
        (ValueError("two\nlines \x1b[2J"), 1, r"two lines \x1b[2J"),
    ],
)
def test_no_failure_shows_a_traceback(cli, monkeypatch, error, status, line):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(qattn, "run", fail)
    assert cli("run x.csv", status=status).stderr.strip() == f"qattn: error: {line}"


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        (Message("pass {normalize:True} for counts"), "pass --normalize for counts"),
        (Message("{shots:None} needs {backend:aer}."), "--shots exact needs --backend aer."),
        (
            Message("try {mitigate:False}, or {max_seconds:{s:g}}.", s=1.5),
            "try --no-mitigate, or --max-seconds 1.5.",
        ),
        ("it is over " + Message("{max_seconds}"), "it is over --max-seconds"),
        (Message("{error}!", error=ValueError(Message("use {cut:False}"))), "use --cut none!"),
        (
            Message("{text} {shots}", text='{seed} shots=None backend="aer"'),
            '{seed} shots=None backend="aer" --shots',
        ),
        ("data/seed=1.csv: line 2: 'beta=2' is not", "data/seed=1.csv: line 2: 'beta=2' is not"),
    ],
)
def test_messages_name_flags(python, flags):
    assert in_flags(python) == in_flags(pickle.loads(pickle.dumps(ValueError(python)))) == flags


def test_a_long_run_draws_a_bar_on_a_terminal(monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(terminal, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.progress_bar() as progress:
        progress("score", 3, 7)
        deadline = time.monotonic() + 20
        while "3/7" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "score" in screen.getvalue()
    assert "3/7" in screen.getvalue()


def test_the_manual_names_every_command_and_every_flag_of_run():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    flags = [flag for option in main.commands["run"].params for flag in option.opts if flag.startswith("-")]
    assert [name for name in (*main.commands, *flags) if not re.search(f"`{name}[` ]", manual)] == []


def with_small_files(folder, *words, most=4096):
    """Run the program unbuffered, in a process whose files stop at that many bytes."""
    resource = pytest.importorskip("resource")
    (folder / "x.csv").write_text("0.25,0.75\n" * 40)
    with (folder / "out").open("wb") as out:
        return subprocess.run(
            [sys.executable, "-m", "qattn", "run", folder / "x.csv", "--backend", "numpy", *words],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            check=False,
            env=os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONDONTWRITEBYTECODE": "1", "TMPDIR": str(folder)},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most, most)),
        )


@pytest.mark.parametrize("output", [None, "r.xlsx"])
def test_a_short_write_is_one_line_of_error_and_leaves_nothing_behind(tmp_path, output):
    done = with_small_files(tmp_path, "--json", *(["-o", tmp_path / output] if output else []))
    assert done.returncode == 1
    assert re.fullmatch(
        r"qattn: error: .*File too large.*could not be kept anywhere.*", done.stderr.splitlines()[-1]
    )
    assert "Traceback" not in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "x.csv"]


def test_ctrl_c_while_the_program_loads(monkeypatch, capsys):
    class Interrupted:
        def __getattr__(self, name):
            raise KeyboardInterrupt

    from qattn.__main__ import start

    monkeypatch.setitem(sys.modules, "qattn.cli", Interrupted())
    with pytest.raises(SystemExit, match="130"):
        start()
    assert capsys.readouterr().err == "qattn: error: interrupted\n"
