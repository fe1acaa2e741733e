"""``qattn circuit``."""

from __future__ import annotations

import difflib
import shutil
import sys
from pathlib import Path

import click

from qattn._util.atomic import write_atomically
from qattn._util.text import printable
from qattn.cli.backends import columns
from qattn.cli.output import PICTURES, check_writable
from qattn.cli.terminal import say


def _known(name: str) -> str:
    """The primitive that a name means. Hyphens may stand for underscores, and a unique start is enough."""
    from qattn.cli.circuit.catalogue import PRIMITIVES

    wanted = name.lower().replace("-", "_")
    found = [wanted] if wanted in PRIMITIVES else [one for one in PRIMITIVES if one.startswith(wanted)]
    if len(found) == 1:
        return found[0]
    close = (
        found or [one for one in PRIMITIVES if wanted in one] or difflib.get_close_matches(wanted, PRIMITIVES)
    )
    hint = f"did you mean {' or '.join(close)}?" if 0 < len(close) < 7 else "`qattn circuit` lists them"
    raise click.UsageError(f"{name!r} names no single primitive; {hint}")


def _for_terminal(text: str) -> str:
    """A drawing, in ASCII where the terminal has no box-drawing characters."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        plain = {"─": "-", "═": "=", "│": "|", "║": "|", "■": "*", "«": "<", "»": ">", "π": "p", "†": "'"}
        return "".join(one if one.isascii() else plain.get(one, "+") for one in text)
    return text


@click.command(short_help="Draw a primitive, or write it as OpenQASM 3 or QPY.")
@click.argument("name", required=False)
@click.option("-n", type=click.IntRange(1, 64), default=4, metavar="N", help="Tokens, 1 to 64. Default: 4.")
@click.option("-d", type=click.IntRange(1, 32), default=4, metavar="D", help="Features, 1 to 32. Default: 4.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Chooses the random data.")
@click.option("--parameterized", is_flag=True, help="A template, with Parameters in place of the data.")
@click.option("--decompose", is_flag=True, help="Open each load into its Ry and CX gates.")
@click.option("--qasm", is_flag=True, help="Print OpenQASM 3 in place of the drawing.")
@click.option(
    "--output", "-o", metavar="FILE", help="Write .qasm or .qpy, or draw to .txt, .png, .svg or .pdf."
)
@click.option("--gallery", metavar="FOLDER", help="Write every primitive there, with an index of counts.")
def circuit(
    name: str | None,
    n: int,
    d: int,
    seed: int,
    parameterized: bool,
    decompose: bool,
    qasm: bool,
    output: str | None,
    gallery: str | None,
) -> None:
    """Draw the primitive NAME, built from random data, or write it to a file. Without NAME, list them."""
    given = {"--parameterized": parameterized, "--decompose": decompose, "--qasm": qasm, "--output": output}
    if name is None and (flag := next((flag for flag, value in given.items() if value), None)):
        raise click.UsageError(f"{flag} needs the NAME of one primitive; `qattn circuit` lists them")
    if name is not None and gallery is not None:
        raise click.UsageError("--gallery writes every primitive, so it takes no NAME")
    suffix = ".qasm" if qasm else ".txt"
    if output is not None:
        check_writable("--output", output, (".qasm", ".qpy", ".txt", *PICTURES))
        suffix = Path(output).suffix.lower()
        if qasm and suffix != ".qasm":
            raise click.UsageError(f"--qasm does not go with {output}; name a file that ends in .qasm")

    from qattn.cli.circuit.catalogue import PRIMITIVES, Example, build
    from qattn.cli.circuit.drawing import decomposed, picture_drawing, text_drawing
    from qattn.cli.circuit.gallery import qasm_text, qpy_bytes, write_gallery

    if gallery is not None:
        say(f"Wrote {write_gallery(Path(gallery), n, d, seed)} files to {printable(gallery)}.")
        return
    if name is None:
        say(columns([("name", "what it is"), *((one, about) for one, (about, _) in PRIMITIVES.items())]))
        return
    name = _known(name)
    built = build(name, Example(n, d, seed, parameterized=parameterized))
    if parameterized and not built.parameters:
        raise ValueError(f"{name} takes numbers alone and has no template; leave out --parameterized")
    built = decomposed(built) if decompose else built
    if output is not None and suffix == ".qpy":
        write_atomically(output, qpy_bytes(built))
    elif output is not None and suffix in PICTURES:
        write_atomically(output, picture_drawing(built, suffix[1:]))
    elif output is not None:
        write_atomically(output, qasm_text(built) if suffix == ".qasm" else text_drawing(built))
    elif qasm:
        say(qasm_text(built).rstrip())
    else:
        say(_for_terminal(text_drawing(built, max(shutil.get_terminal_size((110, 24)).columns, 40))).rstrip())
