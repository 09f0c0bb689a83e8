"""The table of a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from dtrain.comparison.plan import Entry
from dtrain.files import write_text
from dtrain.runs.folder import write_csv
from dtrain.runs.stopping import History

_COLUMNS = {  # heading and format, by the name in the history
    "round": ("rounds", ",.0f"),
    "inner_iterations": ("inner its", ",.0f"),
    "seconds": ("seconds", ".2f"),
    "bytes_sent": ("MB sent", ",.1f"),
    "objective": ("objective", ".10g"),
    "relative_error": ("rel. error", ".1e"),
    "test_accuracy": ("test acc.", ".4f"),
    "test_rmse": ("test RMSE", ".4g"),
}


@dataclass(frozen=True)
class Finished:
    entry: Entry
    status: str
    history: History


def by_label(runs: Sequence[Finished]) -> dict[str, dict[str, list[Finished]]]:
    """Runs by case and label: what is left in a list differs in the seed."""
    cases: dict[str, dict[str, list[Finished]]] = {}
    for run in runs:
        cases.setdefault(run.entry.case, {}).setdefault(run.entry.label, []).append(run)
    return cases


def table(labels: dict[str, list[Finished]]) -> list[list[str]]:
    """A heading and a row per label. Over several seeds, a cell is the median with the range."""
    ends = [run.history[-1] for runs in labels.values() for run in runs]
    names = [name for name in _COLUMNS if any(end.get(name) for end in ends)]
    rows = [["solver", "status", *(_COLUMNS[name][0] for name in names)]]
    for label, runs in labels.items():
        statuses = "/".join(dict.fromkeys(run.status for run in runs))
        rows.append([label, statuses, *(_cell(name, [run.history[-1].get(name) for run in runs]) for name in names)])
    return rows


def write_tables(folder: Path, runs: Sequence[Finished]) -> None:
    lines = []
    for case, labels in by_label(runs).items():
        heading, *rows = table(labels)
        lines += [f"`{case.replace('`', ' ')}`", ""] if case else []
        lines += [*(f"| {' | '.join(row)} |" for row in (heading, ["---"] * len(heading), *rows)), ""]
    write_text(folder / "comparison.md", "\n".join(lines))
    facts = [
        {"case": r.entry.case, "solver": r.entry.label, "seed": r.entry.config.seed, "status": r.status} for r in runs
    ]
    write_csv(folder / "comparison.csv", [own | run.history[-1] for own, run in zip(facts, runs, strict=True)])


def _cell(name: str, values: list[Any]) -> str:
    numbers = [value / (1e6 if name == "bytes_sent" else 1) for value in values if value is not None]
    if not numbers:
        return ""
    middle, low, high = (format(pick(numbers), _COLUMNS[name][1]) for pick in (median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"
