"""The pictures of a comparison."""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from dtrain.comparison.report import Labels, networks_of
from dtrain.files import atomic

_MEASURES = {  # the first that the runs have is shown
    "relative_error": "relative error",
    "objective_gap": "objective gap F - F*",
    "residual": "residual",
    "objective": "objective",
}
_COSTS = {
    "round": "rounds",
    "seconds": "seconds",
    "bytes_sent": "bytes sent",
    "gradient_evaluations": "gradient evaluations",
}
_STYLES = ("-", "-", "--", "-.", ":")
_MARKERS = "os^DvPX*<>"
_MARKS = 6  # on each curve, and at other places than on the others: so curves that coincide all show
_APART = 30  # runs whose costs differ by more get a logarithmic axis, or the cheapest would lie on the edge
_LAYOUT_AGENTS = 300  # beyond this, a force-directed layout is slow and shows nothing


def plot_errors(title: str, labels: Labels) -> Figure:
    """The error against each cost of a round."""
    return _errors_against(_COSTS, title, labels)


def plot_modelled_time(title: str, labels: Labels) -> Figure:
    networks = networks_of(next(iter(labels.values()))[0])
    return _errors_against({name: f"modelled seconds at {words}" for name, words in networks.items()}, title, labels)


def _errors_against(costs: dict[str, str], title: str, labels: Labels) -> Figure:
    ends = [run.history[-1] for runs in labels.values() for run in runs]
    measure = next(name for name in _MEASURES if all(name in end for end in ends))
    rows, columns = (len(costs) + 1) // 2, min(len(costs), 2)
    figure = Figure(figsize=(3 + 4 * columns, 1.5 + 3 * rows), layout="constrained")
    for place, (cost, name) in enumerate(costs.items(), 1):
        axes = figure.add_subplot(rows, columns, place, sharey=next(iter(figure.axes), None), xlabel=name, yscale="log")
        totals = [runs[0].history[-1].get(cost, 0) for runs in labels.values()]
        if min(totals) > 0 and max(totals) > _APART * min(totals):
            axes.set_xscale("log")
        elif "seconds" not in cost:
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        for index, (label, runs) in enumerate(labels.items()):
            histories = [run.history[axes.get_xscale() == "log" :] or run.history for run in runs]
            curves = [np.array([[row.get(cost, 0), row.get(measure, np.nan)] for row in each]).T for each in histories]
            diverged = any(run.status == "diverged" for run in runs)
            _draw(axes, curves, index, len(labels), label + " (diverged)" * diverged)
    start = next(iter(labels.values()))[0].history[0].get(measure, 1)
    values = [row.get(measure, 0) for runs in labels.values() for run in runs for row in run.history]
    if start > 0 and not all(value <= 100 * start for value in values):  # keep a divergence from flattening the rest
        figure.axes[0].set_ylim(min(value for value in values if value > 0) / 2, 100 * start)
    figure.supylabel(_MEASURES[measure], fontsize="medium")
    return _finish(figure, title)


def plot_inner_iterations(title: str, labels: Labels) -> Figure:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for index, (label, runs) in enumerate(labels.items()):
        counts = [np.array([[row["round"], row["inner_iterations"]] for row in run.history]).T for run in runs]
        curves = [np.array([rounds[1:], np.diff(total) / np.diff(rounds)]) for rounds, total in counts]
        _draw(axes, curves, index, len(labels), label)
    axes.set(xlabel="round", ylabel="inner iterations per round, over all agents", yscale="log")
    return _finish(figure, title)


def plot_network(graph: nx.Graph) -> Figure:
    figure = Figure(figsize=(6, 6), layout="constrained")
    axes, agents = figure.subplots(), len(graph)
    places = nx.kamada_kawai_layout(graph) if 2 < agents <= _LAYOUT_AGENTS else nx.circular_layout(graph)
    size = min(400, 15_000 / agents)
    nx.draw_networkx(
        graph,
        places,
        ax=axes,
        with_labels=agents <= 60,
        node_size=size,
        node_color="#9ecae1",
        edge_color="#999999",
        font_size=9,
    )
    axes.set_axis_off()
    return _finish(figure, f"{agents} agents, {graph.number_of_edges()} links")


def _draw(axes: Axes, curves: list[np.ndarray], index: int, count: int, label: str) -> None:
    """One curve; or the median of several, in a band from the lowest to the highest."""
    x = np.unique(np.concatenate([curve[0] for curve in curves]))
    with np.errstate(all="ignore"):
        logs = [np.log(np.where((curve[1] > 0) & (curve[1] < 1e100), curve[1], np.nan)) for curve in curves]
        spread = np.exp([np.interp(x, curve[0], log) for curve, log in zip(curves, logs, strict=True)])
    color = f"C{index % 10}"
    along, shares = axes.xaxis.get_transform().transform(x), (np.arange(_MARKS) + (index + 0.5) / count) / _MARKS
    marked = np.searchsorted(along, along[0] + shares * (along[-1] - along[0])).clip(max=len(x) - 1) if len(x) else x
    width = 3.2 - 2.0 * index / max(count - 1, 1)  # an earlier curve is wider, and so shows beside one on top of it
    style: dict[str, Any] = {
        "color": color,
        "linewidth": width,
        "marker": _MARKERS[index % len(_MARKERS)],
        "markeredgecolor": "white",
    }
    axes.plot(
        x,
        np.median(spread, 0),
        _STYLES[index % len(_STYLES)],
        label=label,
        markevery=marked.tolist(),
        markersize=7,
        **style,
    )
    if len(curves) > 1:
        axes.fill_between(x, spread.min(0), spread.max(0), color=color, alpha=0.2, linewidth=0)
    axes.grid(alpha=0.3)


def _finish(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, parse_math=False)
    handles, names = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(
            handles,
            names,
            loc="outside lower center",
            ncols=min(len(names), 4 if max(map(len, names)) < 25 else 2),
            frameon=False,
        )
    return figure


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=110)
