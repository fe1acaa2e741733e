"""Writing the pictures that the docs show."""

from __future__ import annotations

import io
from pathlib import Path

from matplotlib.figure import Figure

from qattn._util.atomic import write_atomically

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the path's suffix names."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:] or "png", dpi=130)
    write_atomically(path, buffer.getvalue())
