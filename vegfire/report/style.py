"""The look of every figure. Panels are placed in inches, as a layout engine would draw everything twice."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from vegfire.arrays import Array
from vegfire.report.labels import Stored
from vegfire.store.vetting import printable

#: Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness, and then three dark ones.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#332288", "#882255", "#666600")
BLUE, RED, _, ORANGE = COLOURS[:4]
GREY = "#8c8c8c"
FONT, SMALL, LETTERS_PER_INCH = 9, 8, 16
_MAPS = {"states": "viridis", "controls": "magma", "costates": "cividis"}


def literal(text: object, limit: int = 120) -> str:
    """Text that matplotlib shows as it is, and does not take for mathematics."""
    return printable(text, limit).replace("$", r"\$")


def colour_map(item: Stored, name: str) -> str:
    return next((_MAPS[role] for role, names in item.roles.items() if name in names), "plasma")


def limits(arrays: Iterable[Array]) -> tuple[float, float]:
    """The range of the values, widened where it is so narrow that rounding errors would look like a pattern."""
    values = np.concatenate([np.ravel(x) for x in arrays])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if high - low > max(1e-5 * size, 1e-10):
        return low, high
    return (low - 0.05 * size, high + 0.05 * size) if size > 1e-10 else (-1.0, 1.0)


class Sheet:
    """A figure with a grid of panels of one `size`. `margins` are left, right, bottom and top, and all is in inches."""

    def __init__(
        self,
        rows: int = 1,
        columns: int = 1,
        size: tuple[float, float] = (4.6, 3.0),
        gaps: tuple[float, float] = (0.8, 0.7),
        margins: tuple[float, float, float, float] = (0.8, 0.25, 0.5, 0.3),
        title: str = "",
    ) -> None:
        self.size, self.gaps, self.left, self.top = size, gaps, margins[0], margins[3] + 0.25 * bool(title)
        self.width = max(self.left + margins[1] + columns * (size[0] + gaps[0]) - gaps[0], 0.075 * len(title))
        self.height = self.top + margins[2] + rows * (size[1] + gaps[1]) - gaps[1]
        self.figure = Figure((self.width, self.height), facecolor="white")
        self.figure.set_layout_engine("none")
        FigureCanvasAgg(self.figure)
        if title:
            self.figure.suptitle(literal(title), y=1 - 0.08 / self.height, fontsize=FONT + 1)

    def _place(self, row: int, column: int) -> tuple[float, float]:
        bottom = self.height - self.top - row * (self.size[1] + self.gaps[1]) - self.size[1]
        return self.left + column * (self.size[0] + self.gaps[0]), bottom

    def _add(self, left: float, bottom: float, width: float, height: float) -> Axes:
        return self.figure.add_axes((left / self.width, bottom / self.height, width / self.width, height / self.height))

    def panel(self, row: int = 0, column: int = 0, x: str = "", y: str = "", title: str | Sequence[str] = "") -> Axes:
        """Axes with these labels; a title may be several lines."""
        axes = self._add(*self._place(row, column), *self.size)
        for axis, length in zip((axes.xaxis, axes.yaxis), self.size, strict=True):
            _tidy(axis, int(np.clip(length * 3.3, 1, 8)))
        axes.tick_params(labelsize=SMALL, length=2.5, pad=2)
        axes.set_xlabel(literal(x), fontsize=FONT, labelpad=2)
        axes.set_ylabel(literal(y), fontsize=FONT, labelpad=3)
        lines = [title] if isinstance(title, str) else title
        axes.set_title("\n".join(map(literal, lines)), fontsize=FONT, y=1, pad=4)
        return axes

    def colour_bar(self, image: Any, row: int, column: int, label: str = "", rows: int = 1) -> None:
        """To the right of a panel, and of those below it if `rows` is more than one."""
        left, bottom = self._place(row + rows - 1, column)
        height = rows * (self.size[1] + self.gaps[1]) - self.gaps[1]
        bar = self.figure.colorbar(image, cax=self._add(left + self.size[0] + 0.07, bottom, 0.09, height))
        _tidy(bar.ax.yaxis, int(np.clip(height * 3.6, 2, 7)))
        bar.ax.yaxis.get_offset_text().set_horizontalalignment("left")
        bar.ax.tick_params(labelsize=SMALL, length=2, pad=2)
        lines = textwrap.wrap(label, int(LETTERS_PER_INCH * (height + self.gaps[1])), break_long_words=False)
        bar.set_label("\n".join(map(literal, lines)), fontsize=FONT)


def _tidy(axis: Any, ticks: int) -> None:
    formatter = ScalarFormatter(useOffset=False, useMathText=False)
    formatter.set_powerlimits((-4, 6))
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(formatter)
    axis.get_offset_text().set_fontsize(SMALL)


def legend(axes: Axes, **options: Any) -> None:
    axes.legend(**{"fontsize": SMALL, "frameon": False, **options})


def rendered(figure: Figure, kind: str = "png", dpi: int = 200) -> bytes:
    """The figure as a PNG or a PDF file, the same bytes each time."""
    options: dict[str, Any] = {"metadata": {"CreationDate": None}} if kind == "pdf" else {}
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=dpi, **options)
    return buffer.getvalue()
