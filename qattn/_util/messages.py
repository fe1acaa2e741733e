"""The text of errors and warnings, kept as data so that Python and the command line can each word it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from string import Formatter
from typing import Self, TypeAlias


@dataclass(frozen=True)
class Mention:
    """An option that a message names, with the text of its value, or alone if that is empty."""

    name: str
    value: str = ""


#: Writes an option as one kind of user would type it.
Spelling: TypeAlias = Callable[[Mention], str]


def in_python(option: Mention) -> str:
    """An option as a keyword argument."""
    is_word = option.value[:1].isalpha() and option.value not in ("None", "True", "False")
    value = f'"{option.value}"' if is_word else option.value
    return f"{option.name}={value}" if value else option.name


class Message(str):
    """A text in Python's words, which keeps its figures and the options that it names.

    Raise it, or warn with it, as with any text. The template is that of ``str.format``, and a field that is
    none of the figures names an option: ``{softmax:compiled}`` with a value, and ``{max_seconds}`` alone.
    A figure may be another message or an exception. Users' text is always a figure, and never the template.
    Adding text to a message gives a message.

    Example:
        >>> Message("{count} stages are too many; use {softmax:compiled}", count=3)
        '3 stages are too many; use softmax="compiled"'
    """

    template: str
    figures: dict[str, object]

    def __new__(cls, template: str, /, **figures: object) -> Self:
        message = super().__new__(cls, _Wording(in_python).vformat(template, (), figures))
        message.template, message.figures = template, figures
        return message

    def __add__(self, more: str) -> Message:
        return Message("{first}{second}", first=self, second=more)

    def __radd__(self, first: str) -> Message:
        return Message("{first}{second}", first=first, second=self)

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, object]]:
        return (self.template,), self.figures


def worded(told: object, spelling: Spelling) -> str:
    """A message, an exception or a warning, with the options that it names in this spelling."""
    if isinstance(told, BaseException):
        own = getattr(told, "told", told.args[0] if len(told.args) == 1 else None)
        told = own if isinstance(own, Message) else told
    if isinstance(told, Message):
        return _Wording(spelling).vformat(told.template, (), told.figures)
    return str(told)


def either(choices: Sequence[str | Mention]) -> str:
    """Some texts or options as one message, with "or" between them."""
    first, *others = choices
    return Message("{first}", first=first) + (" or " + either(others) if others else "")


class _Wording(Formatter):
    def __init__(self, spelling: Spelling) -> None:
        self._spelling = spelling

    def get_value(self, key: int | str, args: object, kwargs: dict[str, object]) -> object:  # type: ignore[override]
        return kwargs[str(key)] if key in kwargs else Mention(str(key))

    def format_field(self, value: object, format_spec: str) -> str:
        if isinstance(value, Mention):
            return self._spelling(Mention(value.name, format_spec or value.value))
        if isinstance(value, Message | BaseException):
            value = worded(value, self._spelling)
        return format(value, format_spec)
