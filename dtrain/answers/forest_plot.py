"""The picture of the coefficients with their intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dtrain.answers.coefficients import INTERCEPT
from dtrain.errors import printable

_MOST_ROWS = 40
_LONGEST_NAME = 40
_WIDEST_RATIO = 1e3  # the axis ends here, so that one wild interval does not hide the others
_ROW_INCHES = 0.28


def plot_forest(table: Sequence[Mapping[str, Any]], ratio: str | None, errors: str) -> Figure:
    """From the rows of `coefficients.csv`. `errors` says of which kind they are."""
    rows = [row for row in table if row["feature"] != INTERCEPT and not _is_reference(row)] or list(table)
    title = f"95% intervals, from {errors} standard errors"
    if len(rows) > _MOST_ROWS:
        title += f"\nthe {_MOST_ROWS} smallest p-values of {len(rows):,}"
        by_p = sorted(
            range(len(rows)), key=lambda index: 1 if rows[index]["p_value"] is None else rows[index]["p_value"]
        )
        rows = [rows[index] for index in sorted(by_p[:_MOST_ROWS])]
    keys = (ratio, f"{ratio}_lower_95", f"{ratio}_upper_95") if ratio else ("coefficient", "lower_95", "upper_95")

    figure = Figure(figsize=(8, 1.3 + _ROW_INCHES * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1 if ratio else 0, color="black", linestyle=":", linewidth=1)
    numbers = []
    for position, row in enumerate(rows):
        value, lower, upper = (row[key] for key in keys)
        if None in (value, lower, upper):
            numbers.append("no estimate")
            continue
        numbers.append(f"{value:#.3g} ({lower:#.3g} to {upper:#.3g})")
        marker = "s"
        if ratio:
            marker = ">" if value > _WIDEST_RATIO else "<" if value < 1 / _WIDEST_RATIO else marker
            value, lower, upper = (min(max(each, 1 / _WIDEST_RATIO), _WIDEST_RATIO) for each in (value, lower, upper))
        axes.plot([lower, upper], [position, position], color="C0", linewidth=1.5)
        axes.plot(value, position, marker, color="C0", markersize=5, clip_on=False)
    axes.set_yticks(range(len(rows)), [_name(row) for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(range(len(rows)), numbers)
    for own in axes, beside:
        own.tick_params(axis="y", length=0)
    axes.set_xlabel(f"{(ratio or 'coefficient').replace('_', ' ')}, for one unit or against the baseline level")
    axes.set_title(title, fontsize="medium")
    if ratio:
        _as_ratios(axes)
    axes.grid(axis="x", alpha=0.3)
    return figure


def _is_reference(row: Mapping[str, Any]) -> bool:
    """Softmax's first class."""
    return bool(row["coefficient"] == 0 and row["standard_error"] is None)


def _name(row: Mapping[str, Any]) -> str:
    name = printable(row["feature"])[:_LONGEST_NAME]
    if "class" in row:
        name += f" ({printable(row['class'])[:_LONGEST_NAME]})"
    return str(name.replace("$", r"\$"))


def _as_ratios(axes: Any) -> None:
    low, high = axes.dataLim.intervalx
    low = max(min(low, 1) / 1.1, 1 / _WIDEST_RATIO)
    high = min(max(high, 1) * 1.1, _WIDEST_RATIO)
    axes.set_xlim(low, high)
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if math.log10(high / low) < 3 else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
