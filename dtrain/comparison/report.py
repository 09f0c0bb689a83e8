"""The table of a comparison."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

from dtrain.errors import listing, printable
from dtrain.runs.run import Run
from dtrain.settings.config import Config

Labels = dict[str, list[Run]]

_COLUMNS = {  # heading and format, by the name in the history
    "round": ("rounds", ",.0f"),
    "exchanges": ("exchanges", ",.0f"),
    "inner_iterations": ("inner its", ",.0f"),
    "seconds": ("seconds", ".2f"),
    "bytes_sent": ("MB sent", ",.1f"),
    "objective": ("objective", ".10g"),
    "relative_error": ("rel. error", ".1e"),
    "objective_gap": ("F - F*", ".1e"),
    "test_accuracy": ("test acc.", ".4f"),
    "test_auc": ("test AUC", ".4f"),
    "test_rmse": ("test RMSE", ".4g"),
}


def by_label(runs: Sequence[Run]) -> dict[str, Labels]:
    """Runs by case and label: what is left in a list differs in the seed."""
    cases: dict[str, Labels] = {}
    for run in runs:
        cases.setdefault(run.case, {}).setdefault(run.label, []).append(run)
    return cases


def table(labels: Labels) -> list[list[str]]:
    """A heading and a row per label. Over several seeds, a cell is the median with the range."""
    ends = [run.history[-1] for runs in labels.values() for run in runs]
    first = next(iter(labels.values()))[0]
    columns = _COLUMNS | {name: (f"s at {words}", ",.2f") for name, words in networks_of(first).items()}
    is_shown = {name: any(end.get(name) for end in ends) for name in columns}
    is_shown["objective_gap"] = _has_many_optima(labels)
    names = [name for name in columns if is_shown[name]]
    if not networks_of(first) and all(abs(end.get("exchanges", 0) - end["round"]) <= 1 for end in ends):
        names = [name for name in names if name != "exchanges"]  # the rounds say as much
    rows = [["solver", "status", *(columns[name][0] for name in names)]]
    for label, runs in labels.items():
        statuses = "/".join(dict.fromkeys(run.status for run in runs))
        cells = (_cell(name, columns[name][1], [run.history[-1].get(name) for run in runs]) for name in names)
        rows.append([label, statuses, *cells])
    return rows


def networks_of(run: Run) -> dict[str, str]:
    """Each modelled network in words, by the name of its time in the history."""
    networks = Config.of({key: run.result["config"].get(key) for key in ("latency", "bandwidth")}).networks
    return {
        name: f"{latency:g} ms" + f", {bandwidth:g} Mbit/s" * math.isfinite(bandwidth)
        for name, (latency, bandwidth) in networks.items()
    }


def unlike_centring(labels: Labels) -> str | None:
    """A remark, if the runs' rounds are not comparable because they work in different coordinates."""
    by_columns: dict[str, dict[str, None]] = {}
    for label, runs in labels.items():
        for config in (run.result["config"] for run in runs):
            if config["intercept"] and config["model"] == "linear":
                columns = config["center_columns"] if config["center"] else "no"
                by_columns.setdefault(columns, {})[label] = None
    if len(by_columns) < 2:
        return None
    parts = (f"{columns} columns for {listing(own)}" for columns, own in by_columns.items())
    return f"The runs are not centred alike: {'; '.join(parts)}."


def title_of(labels: Labels) -> str:
    run = next(iter(labels.values()))[0]
    config = run.result["config"]
    return printable(run.case or f"{Path(config['data']).name}, {config['loss']} loss, {config['agents']} agents")


def folder_of(labels: Labels, out: Path) -> Path:
    """That of a case."""
    run = next(iter(labels.values()))[0]
    return out / run.path.relative_to(out).parts[0] if run.case else out


def markdown(runs: Sequence[Run]) -> str:
    lines = []
    for case, labels in by_label(runs).items():
        heading, *rows = table(labels)
        lines += [f"`{case.replace('`', ' ')}`", ""] if case else []
        lines += [*(f"| {' | '.join(row)} |" for row in (heading, ["---"] * len(heading), *rows)), ""]
        if _has_many_optima(labels):
            lines += ["The optimum is not unique, so the objective gap `F - F*` replaces the relative error.", ""]
        if remark := unlike_centring(labels):
            lines += [remark, ""]
    return "\n".join(lines)


def _has_many_optima(labels: Labels) -> bool:
    ends = [run.history[-1] for runs in labels.values() for run in runs]
    return any("objective_gap" in end and "relative_error" not in end for end in ends)


def _cell(name: str, form: str, values: list[Any]) -> str:
    numbers = [value / (1e6 if name == "bytes_sent" else 1) for value in values if value is not None]
    if not numbers:
        return ""
    middle, low, high = (format(pick(numbers), form) for pick in (median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"
