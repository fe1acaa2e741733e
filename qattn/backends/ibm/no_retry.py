"""Stop the IBM client from repeating a submission by itself.

The client repeats a POST that is answered with a 5xx status up to five times. A gateway may answer 502 or
504 after the job was accepted, and then every repeat is a new job to pay for. The client has no setting
for this, so its retry policy is wrapped while qattn submits. Other threads and requests are not affected.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LOCK = threading.Lock()


@contextmanager
def posting_once() -> Iterator[None]:
    """Within this block, this thread's request to create a job is not repeated once it has left."""
    from qiskit_ibm_runtime.api.session import PostForcelistRetry
    from urllib3.exceptions import ConnectTimeoutError
    from urllib3.util import Retry

    thread = threading.get_ident()

    def increment(self: Any, method: Any = None, url: Any = None, *args: Any, **kwargs: Any) -> Any:
        ours = threading.get_ident() == thread and method == "POST" and str(url).endswith("/jobs")
        if ours and not isinstance(kwargs.get("error"), ConnectTimeoutError):
            return Retry(total=0).increment(method, url, *args, **kwargs)
        return original(self, method, url, *args, **kwargs)

    with _LOCK:
        original = PostForcelistRetry.increment
        PostForcelistRetry.increment = increment
        try:
            yield
        finally:
            PostForcelistRetry.increment = original
