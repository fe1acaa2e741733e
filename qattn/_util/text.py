"""Users' text in messages and tables."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Collection

_JOINERS = "\u200c\u200d"


def printable(text: object) -> str:
    """``text`` with control characters, line breaks and direction overrides spelled out as escapes."""
    return "".join(
        character.encode("unicode_escape").decode()
        if character in "\ufffe\uffff"
        or (unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp") and character not in _JOINERS)
        else character
        for character in str(text)
    )


def nearest(word: str, known: Collection[str]) -> list[str]:
    """Up to three of ``known`` that ``word`` may be a slip for, the likeliest first."""
    return difflib.get_close_matches(word.lower().replace("-", "_"), known, n=3, cutoff=0.7)
