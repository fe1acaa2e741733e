"""Arrays as Python, NumPy, PyTorch, JAX and TensorFlow print them, and as people type them in code."""

from __future__ import annotations

import re

from qattn.cli.readers.json_tables import Json
from qattn.cli.readers.model import Cell, check_cells, quote

# Only calls that leave their numbers as they are. The table of np.diag([1, 2]) is another.
_CALL = (
    r"(?:\w+\.)*(?:(?:as)?array|(?:as_)?tensor|(?:Float|Double|Long|Bool)?Tensor|(?:Device)?Array|matrix"
    r"|constant|(?:b?float|u?int|complex)\d+)\("
)
#: What may stand before the array: a prompt, a name or a caption.
_PREFIX = re.compile(r"\s*(?:(?:Out\[\d+\]:|>>>|[A-Za-z_][\w ]{0,60}[=:]|<tf\..{0,200}?numpy=)\s*)*+")
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|inf)"
_TOKEN = re.compile(
    rf"""(?P<skip>[\s,]+|\#.*|>\s*$|\w+\ *=\ *(?:<[^<>\n]*>|\([\d,\ ]*\)|'[^'\n]*'|"[^"\n]*"|[\w.]+))
    |(?P<open>{_CALL}|[\[(])
    |(?P<close>[\])])
    |(?P<gap>\.\.\.)
    |(?:np\.)?(?P<truth>True|False)_?
    |(?P<number>[-+]?{_REAL}(?:j|\ *[-+]\ *{_REAL}j)?)(?=[\s,\])])""",
    re.VERBOSE,
)
_START = re.compile(
    rf"[\[(\s]*+(?:{_CALL}|(?:[-+]?{_REAL}|True|False)(?:j|\ *[-+]\ *{_REAL}j)?(?:\s*,|\s+[-+.\w]|\s*[\])]))"
)
_DEEPEST = 8


def looks_printed(text: str) -> bool:
    """Whether a text is meant as a printed array. A CSV may start with ``[CLS]``, ``[`` or ``(1+2j)``."""
    head = text[:4096]
    body = head[_prefix(head) :]
    if not _START.match(body):
        return False
    closed = text.rstrip().endswith(("]", ")"))
    return bool(
        re.match(rf"{_CALL}(?![,;|\t ]+[-.\d])|\[\[", body) or (closed and re.match(r"\[|\(\s*[\[(]", body))
    )


def _prefix(text: str) -> int:
    found = _PREFIX.match(text)
    return found.end() if found else 0


def printed_lists(text: str) -> Json:
    """The nested lists of numbers in a text. Several arrays in a row count as one list of them."""
    lists: list[list[Json]] = [[]]
    closers: list[str] = []
    position, count = _prefix(text), 0
    # Where the last number ended, and whether a comma has parted two numbers, or a blank alone.
    end, commas = 0, set[bool]()

    def fault(problem: str) -> ValueError:
        line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
        return ValueError(f"line {line}, column {column}: {problem}")

    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or (token["close"] and closers[-1:] != [token["close"]]):
            rest = text[position : position + 20].partition("\n")[0]
            raise fault(f"{quote(rest)} does not belong in an array of numbers")
        if token["skip"] and re.match(r"\s*,\s*,", token["skip"]):
            raise fault("a number is missing between two commas")
        if token["gap"]:
            raise fault("printing left out entries at '...'; save the array with numpy.save")
        if token["open"]:
            if len(closers) == _DEEPEST:
                raise fault("the array is nested too deeply to be a table")
            lists.append([])
            closers.append("]" if token["open"] == "[" else ")")
        elif token["close"]:
            inner = lists.pop()
            # Round brackets about one thing are a call or a complex number, unless a comma makes a tuple.
            bare = closers.pop() == ")" and len(inner) == 1 and text[position - 1] != ","
            lists[-1].append(inner[0] if bare else inner)
        elif not token["skip"]:
            check_cells(count := count + 1)
            if end and not (between := text[end:position]).strip(", "):
                commas.add("," in between)
            if len(commas) > 1:
                raise fault("commas part some numbers and blanks others; use commas, and decimal points")
            end = token.end()
            lists[-1].append(token["truth"] == "True" if token["truth"] else _number(token["number"]))
        position = token.end()
    if closers:
        raise fault(f"the array ends before its closing {closers[-1]!r}")
    return lists[0][0] if len(lists[0]) == 1 else lists[0]


def _number(text: str) -> Cell:
    """A real number as a float. A complex one stays text, as in other tables."""
    return text.replace(" ", "") if text.endswith("j") else float(text)
