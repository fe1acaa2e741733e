"""Profiles: TOML files that name a backend and the options to run on it with."""

from __future__ import annotations

import codecs
import math
import os
import tomllib
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from qattn._util.text import nearest
from qattn.backends.simulators.choice import example_chip, fake_classes
from qattn.options.options import BUDGETS, DECLARATIONS

VERSION = 1
MAX_BYTES = 2**16

_KEYS: dict[str, dict[str, type]] = {
    "": {"version": int, "description": str, "backend": str, "options": dict, "account": dict},
    "options": {name: one.kind for name, one in DECLARATIONS.items() if one.profile and one.kind},
    "account": {"name": str, "instance": str},
}
_KINDS = {
    int: "a positive whole number",
    float: "a positive number",
    str: "text in quotes",
    bool: "true or false",
    dict: "a table",
}
_SECRETS = {"token", "apikey", "api_key", "api_token", "password"}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


@dataclass(frozen=True)
class Profile:
    """A backend with its options.

    Attributes:
        backend: The backend's name.
        options: The keyword options of ``run`` that the profile sets. The caller's own options win.
        account: The name of an account that Qiskit has saved, or None for its default.
        instance: The name or CRN of an instance of that account, or None for its default.
        description: A line about the profile.
    """

    backend: str
    options: dict[str, Any] = field(default_factory=dict)
    account: str | None = None
    instance: str | None = None
    description: str = ""


@cache
def shipped_profiles() -> dict[str, Path]:
    """The profiles that come with qattn, by name."""
    here = Path(__file__).resolve().parent
    directory = here / "profiles.d" if (here / "profiles.d").is_dir() else here.parents[1] / "backends"
    return {path.stem: path for path in sorted(directory.glob("*.toml"))}


def find_profile(backend: object) -> Profile | None:
    """The profile that ``backend`` names or is the path of, or None if it is something else."""
    if isinstance(backend, os.PathLike):
        return read_profile(Path(backend))
    if not isinstance(backend, str):
        return None
    if backend.lower().endswith(".toml") or "/" in backend or os.sep in backend:
        return read_profile(Path(backend))
    if (path := shipped_profiles().get(backend)) is None:
        return None
    profile = read_profile(path)
    if profile.backend.startswith("fake_") and profile.backend not in fake_classes():
        # The fake devices differ between releases of IBM's client.
        return replace(profile, backend=f"fake_{example_chip()}")
    return profile


def read_profile(path: Path) -> Profile:
    """The profile in a file."""
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        names = ", ".join(shipped_profiles())
        raise FileNotFoundError(
            f"There is no profile at {str(path)!r}. Give the path of a TOML file, or one of: {names}."
        ) from None
    try:
        return parse_profile(content)
    except ValueError as error:
        raise ValueError(f"The profile {str(path)!r} cannot be used: {error}") from None


def parse_profile(content: bytes) -> Profile:
    """The profile in the bytes of a file."""
    if len(content) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 1024} KiB, so it is not a profile.")
    try:
        data = tomllib.loads(_decode(content))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not valid TOML. {error}.") from None
    except RecursionError:
        raise ValueError("it is nested too deeply to be a profile.") from None
    version = data.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(f"it has version {version}, and this qattn reads up to {VERSION}. Upgrade qattn.")
    options = data.get("options", {})
    exact = isinstance(options, dict) and options.get("shots") == "exact"
    if exact:
        del options["shots"]
    _check_table("", data)
    for key, example in (("version", VERSION), ("backend", '"aer"')):
        if key not in data:
            raise ValueError(f"it has no {key}. Add a line such as `{key} = {example}` above any [table].")
    if exact:
        options["shots"] = None
    amounts = [key for key in BUDGETS if key in options]
    if len(amounts) > 1:
        raise ValueError(f"it sets {' and '.join(amounts)}, which each decide the shots. Keep one.")
    account = data.get("account", {})
    return Profile(
        data["backend"], options, account.get("name"), account.get("instance"), data.get("description", "")
    )


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is neither UTF-8 nor UTF-16 text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _check_table(name: str, table: dict[str, Any]) -> None:
    for key, value in table.items():
        kind = _KEYS[name].get(key)
        if kind is None:
            raise ValueError(_unknown_key(name, key))
        if not _is_a(kind, value) and not (key == "cut" and (value is False or value == "auto")):
            other = {"shots": ' or "exact"', "cut": ', "auto" or false'}.get(key, "")
            # What stands in [account] by mistake may be a token, so it is not quoted.
            found = "" if "account" in (name, key) else f", not {value!r:.60}"
            raise ValueError(f"{key} must be {_KINDS[kind]}{other}{found}.")
        if key in _KEYS:
            _check_table(key, value)


def _is_a(kind: type, value: object) -> bool:
    if kind in (int, float):
        return isinstance(value, int | float) and type(value) in (int, kind) and 0 < value < math.inf
    return isinstance(value, kind)


def _unknown_key(table: str, key: str) -> str:
    def place(name: str) -> str:
        return f"under [{name}]" if name else "above any [table]"

    if key.lower() in _SECRETS:
        return (
            f"it has the key {key!r}, and profiles get shared. Remove it, save the token with "
            "QiskitRuntimeService.save_account(name=...), and give that name under [account]."
        )
    homes = {known: name for name, keys in _KEYS.items() for known in keys}
    if key in homes:
        return f"the key {key!r} belongs {place(homes[key])}."
    if near := nearest(key, _KEYS[table]) or nearest(key, homes):
        where = "" if homes[near[0]] == table else f" {place(homes[near[0]])}"
        return f"the key {key[:40]!r} is unknown. Did you mean {near[0]!r}{where}?"
    return f"the key {key[:40]!r} is unknown. The keys {place(table)} are: {', '.join(_KEYS[table])}."
