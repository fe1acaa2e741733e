"""Pictures of a result. Figures are made without pyplot, so they need no display and leave no state."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from qattn._util.arrays import Flags, Floats
from qattn.model.formula import Reference
from qattn.results.sections import Section, Shown, sections, short

_HEAT_MAPS, _TICKS, _POINTS = 11, 24, 1500
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Figure(Figure):
    """Jupyter shows a bare Figure as text unless pyplot has been set up, so this one draws itself."""

    def _repr_png_(self) -> bytes:
        return picture(self, "png")


def picture(figure: Figure, form: str) -> bytes:
    """The bytes of ``figure`` as a file of that form, such as ``png``."""
    content = io.BytesIO()
    # A label in a script that the font lacks is drawn with placeholders, which the reader can see.
    warnings.filterwarnings(
        "ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not", module=__name__
    )
    figure.savefig(content, format=form)
    return content.getvalue()


def _name_ticks(axis: Axis, names: Sequence[str]) -> None:
    ticks = range(0, len(names), math.ceil(len(names) / _TICKS))
    labels = [short(names[i], 14) for i in ticks]
    crowded = isinstance(axis, XAxis) and len(labels) * (max(map(len, labels)) + 0.5) > 42
    axis.set_ticks(ticks, labels, fontsize=8, rotation=90 if crowded else 0, **_PLAIN)


def _top(values: Floats) -> float:
    """The top of a colour scale. A few large values, as under a causal mask, must not darken the rest."""
    usual = float(np.quantile(values, 0.99))
    return usual if values.max() > 3 * usual > 0 else float(values.max())


def _heat_map(axes: Axes, section: Section, masked: Flags | bool, top: float) -> None:
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    values = np.ma.masked_where(masked, section.values)
    bottom = min(float(section.values.min()), 0.0)
    image = axes.imshow(
        values, cmap=colours, vmin=bottom, vmax=top, aspect="auto", origin="upper", interpolation="nearest"
    )
    axes.figure.colorbar(
        image, ax=axes, pad=0.02, extend="max" if values.max() > top else "neither"
    ).ax.tick_params(labelsize=8)
    _name_ticks(axes.xaxis, section.columns)
    _name_ticks(axes.yaxis, section.rows)
    axes.grid(False)
    attention = section.quantity == "attention"
    across = ("key (grey: masked)" if np.any(masked) else "key") if attention else "feature"
    axes.set(title=section.title, xlabel=across, ylabel="query" if attention else "token")
    if max(values.shape) <= 6:
        for (i, j), value in np.ma.ndenumerate(values):
            shade = "black" if value - bottom > 0.6 * (top - bottom) else "white"
            axes.text(j, i, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=shade)


def _comparison(axes: Axes, result: Shown, exact: Reference, quantity: str, allowed: Flags | bool) -> None:
    measured, stderr = getattr(result, quantity), getattr(result, f"{quantity}_stderr")
    truth = np.asarray(getattr(exact, quantity))
    if truth.shape != measured.shape:
        raise ValueError(
            f"exact.{quantity} has shape {truth.shape}, but the result's has {measured.shape}; "
            "pass layer.reference(x) for the same layer and tokens"
        )
    distance = np.abs(measured - truth).sum(axis=-1).mean() / 2
    points = np.flatnonzero(np.broadcast_to(allowed, truth.shape))
    total = len(points)
    if total > _POINTS:
        # Evenly spaced in rank, so that the whole range shows.
        points = points[np.argsort(truth.flat[points])][np.linspace(0, total - 1, _POINTS).astype(int)]
    x, y, bars = truth.flat[points], measured.flat[points], 1.96 * stderr.flat[points]
    label = "measured, 95% interval" if np.any(bars) else "from exact probabilities"
    label += f"\n({_POINTS:,} of {total:,})" if total > _POINTS else ""
    size = 4 if total <= 64 else 2
    axes.errorbar(
        x, y, bars, fmt="o", markersize=size, elinewidth=0.7, ecolor="#8fb4d4", color="#1f5c94", label=label
    )
    axes.axline((x[0], x[0]), slope=1, color="0.35", linewidth=0.8, label="measured = exact", zorder=3)
    axes.set(title=f"{quantity}: mean total variation {distance:.2g}", xlabel="exact", ylabel="measured")
    axes.tick_params(labelsize=8)
    axes.legend(fontsize=8, loc="upper left", frameon=False)


def plot_result(result: Shown, exact: Reference | None, *, features: Sequence[str] | None = None) -> Figure:
    """Heat maps of attention and output, and both against their exact values with error bars.

    Args:
        result: What ``qattn.run`` returned.
        exact: ``layer.reference(x)``, or None for heat maps alone.
        features: The names of the output's columns.
    """
    heads = sections(result, "attention")
    shown = [section for section in heads if not section.sequence][:_HEAT_MAPS]
    masked = (result.attention == 0) & (False if result.scores is None else np.isnan(result.scores))
    maps = [*shown, sections(result, "output", features)[0]]
    panels = len(maps) + (0 if exact is None else 2)
    columns = 2 if panels <= 4 else 3 if panels in (5, 6, 9) else 4
    rows = math.ceil(panels / columns)
    figure = _Figure(figsize=(4.6 * columns, 3.8 * rows + 0.3), layout="constrained")
    FigureCanvasAgg(figure)
    places = iter(figure.add_subplot(rows, columns, k + 1) for k in range(panels))
    for section, hidden in zip(maps[:-1], masked.reshape(-1, *masked.shape[-2:]), strict=False):
        _heat_map(next(places), section, hidden, _top(result.attention[~masked]))
    _heat_map(next(places), maps[-1], False, _top(maps[-1].values))
    if exact is not None:
        _comparison(next(places), result, exact, "attention", ~masked)
        _comparison(next(places), result, exact, "output", True)
    title = f"{short(str(result.route.get('backend')), 60)}, "
    title += f"{result.shots:,} shots in all" if result.shots else "exact probabilities"
    if len(heads) > len(shown):
        title += f" (the first {len(shown)} of {len(heads)} attention maps)"
    figure.suptitle(title, **_PLAIN)
    return figure
