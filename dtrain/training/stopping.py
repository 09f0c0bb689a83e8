"""When a run is measured, and when it is over."""

import math
from typing import Literal, TypeAlias

from dtrain.training.config import Config

Status: TypeAlias = Literal["converged", "max_rounds", "diverged", "interrupted"]
History: TypeAlias = list[dict[str, float]]

_EXPLOSION = 1e8  # the residual starts near 1
_STALL_ROUNDS = 200


def is_check(round: int, config: Config) -> bool:
    """It depends on the round alone, so that a run stops at the same one however it was laid out or resumed."""
    return round % (config.check_every or (20 if round < 500 else 50 if round < 2000 else 100)) == 0


def has_converged(row: dict[str, float], config: Config) -> bool:
    if config.stop_at_error:
        return row.get("relative_error", math.inf) <= config.stop_at_error
    return row.get("residual", math.inf) <= (config.tol or 0)


def verdict(history: History, config: Config) -> Status | None:
    """How the run has ended as of its last row, if it has."""
    row = history[-1]
    round, last = int(row["round"]), row["round"] >= (config.max_rounds or 0)
    residual = row.get("residual", 0)
    if not (math.isfinite(row["objective"]) and residual < _EXPLOSION * max(history[0].get("residual", 0), 1)):
        return "diverged"
    if round and (last or is_check(round, config)):
        if has_converged(row, config):
            return "converged"
        if (config.step or config.dual_step or config.kappa) and _thrashes(history):
            return "diverged"
    return "max_rounds" if last else None


def _thrashes(history: History) -> bool:
    """A loss with bounded gradients cannot explode: too long a step leaves it bouncing, worse than at the start."""
    since = history[-1]["round"] - _STALL_ROUNDS
    earlier, recent = [r for r in history if r["round"] <= since], [r for r in history if r["round"] > since]
    if len(earlier) < 2 or any(row["objective"] <= history[0]["objective"] for row in recent):
        return False
    best_before, best_now = (min(row.get("residual", 0) for row in rows) for rows in (earlier, recent))
    return best_now > max(0.9 * best_before, 0.1)


def progress(row: dict[str, float], config: Config) -> float:
    """The share of the run that is done: of its rounds, or of the digits to its tolerance."""
    name, goal = ("relative_error", config.stop_at_error) if config.stop_at_error else ("residual", config.tol)
    error = row.get(name, 1)
    digits = math.log(error) / math.log(goal) if goal and goal < 1 and 0 < error < 1 else 0
    return min(max(digits, row["round"] / (config.max_rounds or 1)), 1)
