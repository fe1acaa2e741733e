"""Failures between here and IBM: told apart, and free of tokens."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from qattn._util.errors import DeviceError
from qattn.backends.errors import Unavailable

T = TypeVar("T")


SAVE_ACCOUNT = (
    "Save an API key from https://quantum.cloud.ibm.com once, with qiskit_ibm_runtime.QiskitRuntimeService"
    ".save_account(token=..., instance=..., overwrite=True), or set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE."
)


def guarded(action: str, call: Callable[[], T], tokens: Callable[[], Iterable[str]]) -> T:
    """The value of ``call``, with whatever the client raises turned into a :class:`DeviceError`.

    Replies may quote the request, and so the token. The new error is raised outside the handler, so that
    it is chained to none of the client's.
    """
    try:
        return call()
    except DeviceError:
        raise
    except Exception as error:
        failure = _translate(action, error, tokens())
    raise failure


def redact(text: str, tokens: Iterable[str]) -> str:
    """``text`` on one short line, without these tokens or an Authorization header's."""
    for token in tokens:
        for piece in token.split():
            text = text.replace(piece, "***") if len(piece) > 3 else text
    text = re.sub(r"\b(Bearer|apikey) [\w.~+/=-]+", r"\1 ***", text)
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
    return text if len(text) <= 400 else f"{text[:400]}…"


def _translate(action: str, error: Exception, tokens: Iterable[str]) -> DeviceError:
    from requests import RequestException

    causes = list(_causes(error))
    status = next((code for cause in causes if (code := _status(cause))), None)
    told = next((cause for cause in reversed(causes) if _status(cause) and hasattr(cause, "message")), None)
    network = next((cause for cause in causes if isinstance(cause, RequestException)), None)
    shown = told or network or error
    detail = redact(str(getattr(shown, "message", shown)) or type(shown).__name__, tokens)
    failure: DeviceError
    if status == 401 or (status in (400, 403) and action == "log in"):
        failure = DeviceError(
            f"IBM did not accept the account's token (HTTP {status}): it is mistyped, expired or deleted. "
            + SAVE_ACCOUNT
        )
    elif status in (408, 429) or (status or 0) >= 500 or (status is None and _is_outage(network)):
        failure = Unavailable(f"IBM Quantum was not available to {action}: {detail.rstrip('.')}.")
    else:
        failure = DeviceError(f"Could not {action}: {detail}")
    failure.status, failure.refused = status, status is not None and status < 500 and status != 408
    return failure


def _is_outage(error: BaseException | None) -> bool:
    from requests.exceptions import InvalidHeader, InvalidSchema, InvalidURL, MissingSchema

    return error is not None and not isinstance(
        error, InvalidHeader | InvalidSchema | InvalidURL | MissingSchema
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The client rewraps errors and drops their status, but the originals stay in the chain."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _status(error: BaseException) -> int | None:
    code = getattr(error, "status_code", None) or getattr(
        getattr(error, "response", None), "status_code", None
    )
    return code if isinstance(code, int) and code >= 400 else None
