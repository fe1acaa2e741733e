"""Stop the IBM client from repeating a submission by itself.

The client repeats a POST that is answered with a 5xx status up to five times. A gateway may answer 502 or
504 after the job was accepted, and then every repeat is a new job to pay for. The client has no setting
for this, so qattn steps in beneath it, at urllib3's ``urlopen``. Other threads are not affected.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qattn.backends.errors import Unavailable

_LOCK = threading.Lock()


@contextmanager
def posting_once() -> Iterator[list[str]]:
    """Within this block, this thread repeats no POST.

    Yields:
        The method of each request so far. If a call to IBM adds none, its client has found a way around this.
    """
    from urllib3 import HTTPConnectionPool, Retry

    thread, methods, posted = threading.get_ident(), list[str](), set[tuple[str, str]]()

    def urlopen(pool: Any, method: str, url: str, *args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() == thread:
            methods.append(method)
            if method == "POST":
                if (request := (url, repr(kwargs.get("body")))) in posted:
                    raise Unavailable("IBM Quantum did not confirm a job, and its client tried to repeat it.")
                posted.add(request)
                kwargs["retries"] = Retry(0, read=False)
        return original(pool, method, url, *args, **kwargs)

    with _LOCK:
        original = HTTPConnectionPool.urlopen
        HTTPConnectionPool.urlopen = urlopen  # type: ignore[assignment,method-assign]
        try:
            yield methods
        finally:
            HTTPConnectionPool.urlopen = original  # type: ignore[method-assign]
