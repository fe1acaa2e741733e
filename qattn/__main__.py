"""``qattn`` and ``python -m qattn``."""

import os
import sys


def start() -> None:
    """Load the command line and run it. Ctrl-C while it loads ends it as it would later."""
    try:
        from qattn.cli import main
    except KeyboardInterrupt:
        sys.stderr.write("qattn: error: interrupted\n")
        sys.exit(130)
    if not os.environ.get("QATTN_DEBUG"):
        # After a write has failed and been reported, openpyxl's half-written sheets fail again as they go.
        sys.unraisablehook = lambda _: None
    main(prog_name="qattn")


if __name__ == "__main__":
    start()
