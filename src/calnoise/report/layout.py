"""The arrangement of a figure: its grid of panels, its title and its legend.

A plot module describes its figure as rows of panels, where a panel is a function that draws into
one matplotlib ``Axes``. `compose_figure` makes the axes, calls those functions, and adds one title
and one legend.
"""

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from calnoise.report.canvas import LITERAL_TEXT, NORMAL_FONT, SMALL_FONT
from calnoise.report.formatting import shorten
from calnoise.report.given_figure import AnyFigure, check_figure
from calnoise.report.product_view import NothingToPlotError

COLUMNS = 4
"""The most panels in a row, and the most entries in a row of the legend."""

# The layout, in inches. It is fixed, since an automatic one takes longer than the drawing itself.
_FIGURE_WIDTH, _LEGEND_ROW_HEIGHT = 11.0, 0.22
_TITLE_LINE_HEIGHT, _PANEL_TITLE_LINE_HEIGHT = 0.2, 0.15
_LEFT_MARGIN, _RIGHT_MARGIN, _BOTTOM_MARGIN, _TOP_MARGIN = 0.85, 0.2, 0.55, 0.3  # Of each panel.
# The distances of the labels from their axes. Placing them by the size of the ticks is slow too.
_X_LABEL_OFFSET, _Y_LABEL_OFFSET = 0.24, 0.6
_CHARACTER_WIDTH = 0.0078  # On average, for each point of the font's size.
_MIN_PANEL_SHARE = 0.25  # In a small figure, the margins shrink to leave the panels this share.

DrawPanel = Callable[[Axes], None]
PanelRow = Sequence[DrawPanel | None]
"""The functions that draw the panels of a row; None leaves a place empty."""


class _VisibleTickLocator(MaxNLocator):
    """Round ticks, without the two beyond the ends of the axis, which are made but never shown."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks, slack = np.asarray(super().tick_values(vmin, vmax)), 1e-9 * abs(vmax - vmin)
        return ticks[(ticks >= min(vmin, vmax) - slack) & (ticks <= max(vmin, vmax) + slack)]


def set_channel_ticks(
    axis: Axis, names: Sequence[str], share_of_width: float, max_length: int = 12
) -> None:
    """Label the positions 0, 1, 2, ... of an axis with channel names, without overlaps.

    The panel takes ``share_of_width`` of its figure. Names are shortened to fit, to between 4 and
    ``max_length`` characters. If that is not enough, only every nth is shown.
    """
    inches = share_of_width * _size_in_inches(axis.figure)[0] - _LEFT_MARGIN - _RIGHT_MARGIN
    axis_characters = max(int(inches / (_CHARACTER_WIDTH * SMALL_FONT * 1.1)), 5)
    min_spacing = min(max(map(len, names)), 4) + 1
    shown = slice(None, None, -(-len(names) * min_spacing // axis_characters))
    length = max(axis_characters // len(names[shown]) - 1, 4)
    labels = [shorten(name, min(length, max_length)) for name in names[shown]]
    axis.set_ticks(range(len(names))[shown], labels, **LITERAL_TEXT)


def channels_as_columns(panels_by_channel: Sequence[PanelRow]) -> list[PanelRow]:
    """Arrange each channel's panels one above the other, and return the rows of the figure.

    Channels without any panel are dropped. After `COLUMNS` channels, a new band of rows begins.
    """
    columns = [panels for panels in panels_by_channel if any(panels)]
    bands = [columns[first : first + COLUMNS] for first in range(0, len(columns), COLUMNS)]
    return [row for band in bands for row in zip(*band, strict=True)]


def compose_figure(
    title: str,
    rows: Sequence[PanelRow],
    empty_reason: str,
    height: float | Sequence[float] = 2.0,
    *,
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """Draw rows of panels into ``figure`` or a new one, with one legend for all their lines.

    ``height`` is that of the panels in inches: one for all, or one for each row. A new figure is
    made as tall as they need. A given one keeps its size, and the panels fill it in those
    proportions; if it has a constrained layout, that places them. If there is no panel to draw,
    `NothingToPlotError` is raised with ``empty_reason`` as its message.
    """
    check_figure(figure)
    rows = [row for row in rows if any(row)]
    if not rows:
        raise NothingToPlotError(empty_reason)
    target: Any = Figure((_FIGURE_WIDTH, 1)) if figure is None else figure
    heights, columns = np.resize(height, len(rows)), max(map(len, rows))
    automatic = target.get_constrained_layout()
    grid = target.add_gridspec(len(rows), columns, height_ratios=heights) if automatic else None
    panels: dict[tuple[int, int], Axes] = {}
    for row, draw_functions in enumerate(rows):
        for column, draw in enumerate(draw_functions):
            if draw:
                axes = (
                    target.add_subplot(grid[row, column]) if grid else target.add_axes((0, 0, 1, 1))
                )
                _style_axes(axes)
                draw(axes)
                panels[row, column] = axes
    _hide_repeated_labels(panels)

    # The panels are placed after drawing, since the room for titles and legend depends on it.
    heading, above = _add_title(target, title)
    below = _add_legend(target, list(panels.values()))
    if not automatic:
        extra_title_lines = max(axes.get_title().count("\n") for axes in panels.values())
        has_titles = any(axes.get_title() for axes in panels.values())
        top_margin = (
            _TOP_MARGIN if has_titles else 0.1
        ) + _PANEL_TITLE_LINE_HEIGHT * extra_title_lines
        margins = above + below + len(rows) * (top_margin + _BOTTOM_MARGIN)
        if figure is None:
            target.set_figheight(margins + heights.sum())
        width, figure_height = _size_in_inches(target)
        # A figure that is too small is laid out as if it were large enough.
        width = max(width, columns * (_LEFT_MARGIN + _RIGHT_MARGIN) / (1 - _MIN_PANEL_SHARE))
        figure_height = max(figure_height, margins / (1 - _MIN_PANEL_SHARE))
        heights = heights * (figure_height - margins) / heights.sum()
        bottoms = figure_height - above - np.cumsum(heights + top_margin + _BOTTOM_MARGIN)
        panel_width = width / columns - _LEFT_MARGIN - _RIGHT_MARGIN
        for (row, column), axes in panels.items():
            left, bottom = column * width / columns + _LEFT_MARGIN, bottoms[row] + _BOTTOM_MARGIN
            corner = left / width, bottom / figure_height
            axes.set_position((*corner, panel_width / width, heights[row] / figure_height))
            axes.xaxis.set_label_coords(0.5, -_X_LABEL_OFFSET / heights[row])
            axes.yaxis.set_label_coords(-_Y_LABEL_OFFSET / panel_width, 0.5)
        if heading:
            heading.set_y(1 - 0.1 / figure_height)
    return cast(AnyFigure, target)


def _add_legend(figure: Figure | SubFigure, panels: Sequence[Axes]) -> float:
    """Put one legend for all panels at the foot of a figure, and return its height in inches."""
    handle_by_label = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if not (labels := sorted(handle_by_label, key=_with_padded_numbers)):
        return 0.1
    width = _size_in_inches(figure)[0]
    font, symbol, spacing = (NORMAL_FONT, 2, 2) if width >= _FIGURE_WIDTH else (7, 1.6, 1)
    # Take the most columns that fit. The symbol and the spaces are in units of the font's size.
    for columns in range(min(COLUMNS, len(labels)), 0, -1):
        longest = (max(map(len, part)) for part in np.array_split(labels, columns))
        spaces = (columns * (symbol + 0.6 + spacing) - spacing) / 72
        if font * (sum(longest) * _CHARACTER_WIDTH + spaces) <= width:
            break
    rows = -(-len(labels) // columns)
    legend = figure.legend(
        [handle_by_label[label] for label in labels],
        labels,
        loc="outside lower center" if figure.get_constrained_layout() else "lower center",
        ncols=-(-len(labels) // rows),
        handlelength=symbol,
        handletextpad=0.6,
        columnspacing=spacing,
        frameon=False,
        fontsize=font,
    )
    for handle in legend.get_lines():
        handle.set(markersize=max(handle.get_markersize(), 4), alpha=None)
    for text in legend.get_texts():
        text.set(**LITERAL_TEXT)
    return rows * _LEGEND_ROW_HEIGHT * font / NORMAL_FONT + 0.1


def _with_padded_numbers(label: str) -> str:
    """Return a key by which ``Channel 6`` sorts before ``Channel 15``."""
    return re.sub(r"\d+", lambda number: number[0].zfill(6), label)


def _add_title(figure: Figure | SubFigure, title: str) -> tuple[Text | None, float]:
    """Add a title, if any, on as many lines as the width needs; return it and its height."""
    if not title:
        return None, 0.0
    width = _size_in_inches(figure)[0]
    font = 11 if width >= _FIGURE_WIDTH else NORMAL_FONT
    lines = textwrap.wrap(title, max(int(width / (_CHARACTER_WIDTH * font)), 20))
    heading = figure.suptitle("\n".join(lines), fontsize=font, **LITERAL_TEXT)
    return heading, 0.1 + _TITLE_LINE_HEIGHT * len(lines)


def _size_in_inches(figure: Any) -> tuple[float, float]:
    width, height = np.round(np.divide(figure.bbox.size, figure.dpi), 6)
    return width, height


def _hide_repeated_labels(panels: dict[tuple[int, int], Axes]) -> None:
    """Hide an axis label that the panel below, or to the left, has too. Text is slow to draw."""
    for (row, column), axes in panels.items():
        below, left = panels.get((row + 1, column)), panels.get((row, column - 1))
        axes.xaxis.label.set_visible(not below or below.get_xlabel() != axes.get_xlabel())
        axes.yaxis.label.set_visible(not left or left.get_ylabel() != axes.get_ylabel())


def _style_axes(axes: Axes) -> None:
    """Give a panel the report's grid and ticks."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL_FONT, length=0, pad=4, bottom=False, left=False)
    axes.grid(color="#E8E8E8", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.ticklabel_format(useOffset=False, scilimits=(-6, 8))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(_VisibleTickLocator(5, steps=[1, 2, 5, 10]))
        axis.get_offset_text().set_fontsize(SMALL_FONT)
