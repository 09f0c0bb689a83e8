"""Cross-validation as a part of a run: its checkpoints, its progress and its files."""

from dataclasses import dataclass
from pathlib import Path as Folder
from typing import Any

import numpy as np
import torch

from dtrain.data.spreadsheet import write_csv
from dtrain.errors import InterruptedRunError
from dtrain.files import atomic
from dtrain.problems.task import Task
from dtrain.runs.checkpoints import Checkpoint, Checkpoints
from dtrain.runs.display import Display
from dtrain.runs.path import Path, PathObserver, StoppedError, cross_validate, settle_on
from dtrain.settings.config import Config, Group, flag

CHECKPOINTS = "checkpoints/path"
_LABEL = "cross-validation"


@dataclass
class _Keeper(PathObserver):
    """A checkpoint follows each fold, so a resumed run repeats at most one and gives the same path."""

    checkpoints: Checkpoints
    config: Config
    display: Display

    def fitted(self, path: Path, fold: int, place: int) -> None:
        stage = f"fold {fold + 1} of {self.config.folds}" if fold < self.config.folds else "all rows"
        share = (fold * len(path.weights) + place + 1) / path.rounds.size
        self.display.advance(_LABEL, share, f"{stage}, {self.config.tuned} {path.weights[place]:.2e}")
        if place == len(path.weights) - 1 and self.config.checkpoint_every:
            state = {name: torch.tensor(array) for name, array in vars(path).items()}
            self.checkpoints.save(fold + 1, Checkpoint(state, [], 0))

    def wants_stop(self) -> bool:
        return bool(self.display.signal)


def tune(task: Task, config: Config, problem: dict[str, Any], folder: Folder, display: Display) -> dict[str, Any]:
    """Leave the task at the chosen weight, and return what `result.json` says of the choice."""
    settings = {flag(key): value for key, value in config.part(Group.CV).items()} | {flag(str(config.tuned)): "cv"}
    checkpoints = Checkpoints(folder / CHECKPOINTS, task.network.agents, problem | settings, task.transport)
    past = checkpoints.newest() if config.resume else None
    known = Path(**{name: np.array(tensor.numpy()) for name, tensor in past.state.items()}) if past else None
    with display.listening(), display.showing(_LABEL):
        try:
            path = cross_validate(task, config, [_Keeper(checkpoints, config, display)], known)
        except StoppedError:
            display.signal = max(task.transport.gather(display.signal))
            raise InterruptedRunError("cross-validation was interrupted", display.signal) from None
    task.transport.together(lambda: _write(path, config, task, folder) if task.transport.rank == 0 else None)
    settle_on(task, config, path)
    row = path.table(config)[path.chosen(config.cv_rule)]
    weight, loss = row[str(config.tuned)], row["held_out_loss"]
    display.note(f"cross-validation chose --{config.tuned} {weight:.4g}, at a held-out loss of {loss:.4g}")
    chosen = {"penalty": config.tuned, "weight": weight}
    return (
        chosen | {name: row[name] for name in ("held_out_loss", "standard_error")} | {"rounds": int(path.rounds.sum())}
    )


def _write(path: Path, config: Config, task: Task, folder: Folder) -> None:
    from dtrain.runs.path_plot import plot_path  # matplotlib is slow to import, and only rank 0 draws

    write_csv(folder / "path.csv", path.table(config))
    with atomic(folder / "path.png") as file:
        plot_path(path, config, task.dataset.schema).savefig(file, format="png", dpi=110)
