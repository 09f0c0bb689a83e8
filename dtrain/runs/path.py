"""`--l1 cv` and `--l2 cv`: a warm-started path of fits without each fold, and one on all rows."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dtrain.errors import DtrainError
from dtrain.problems.fit import Fit
from dtrain.problems.rows.fit import RowFit
from dtrain.problems.rows.folds import draw_folds, grid, without_fold
from dtrain.problems.rows.problem import RowProblem
from dtrain.runs.loop import Observer, Outcome, train
from dtrain.settings.config import Config, flag

_TOL = 1e-5  # on the residual; the held-out losses are then right to about as much
_CHECK_EVERY = 4  # a warm fit takes few rounds, so it is measured more often than a cold one
_FOLLOWED = 200  # the most coefficients that are kept along the path


@dataclass
class Path:
    """What is known so far. Its arrays are a checkpoint."""

    weights: np.ndarray
    entries: np.ndarray
    """The places in the flat `coef` of those coefficients that are followed."""
    losses: np.ndarray
    """Held out, by fold and weight."""
    rounds: np.ndarray
    """By weight, for each fold and last for all rows; 0 where that is still to do."""
    unfinished: np.ndarray
    """Whether each of these fits stopped short."""
    coefficients: np.ndarray
    nonzero: np.ndarray
    first_intercept: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    """With `coef`, the fit on all rows at the chosen weight."""

    @property
    def means(self) -> np.ndarray:
        return np.asarray(self.losses.mean(0))

    @property
    def errors(self) -> np.ndarray:
        return np.asarray(self.losses.std(0, ddof=1) / np.sqrt(len(self.losses)))

    def chosen(self, rule: str) -> int:
        best = int(self.means.argmin())
        return int((self.means <= self.means[best] + self.errors[best] * (rule == "1se")).argmax())

    def table(self, config: Config) -> list[dict[str, Any]]:
        columns = {
            str(config.tuned): self.weights,
            "held_out_loss": self.means,
            "standard_error": self.errors,
            "nonzero": self.nonzero,
            "chosen": (np.arange(len(self.weights)) == self.chosen(config.cv_rule)).astype(int),
            "rounds": self.rounds.sum(0),
        } | {f"fold_{fold}": losses for fold, losses in enumerate(self.losses, 1)}
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)
        ]


class PathObserver(Observer):
    def fitted(self, path: Path, fold: int, place: int) -> None:
        """Take one more fit. The fold after the last is that of all rows."""


class StoppedError(DtrainError):
    """An observer has asked to stop."""


def placeholder(config: Config) -> Config:
    """With a number in place of "cv"."""
    return config.changed(**{config.tuned: 1.0}) if config.tuned else config


def cross_validate(fit: Fit, config: Config, observers: Sequence[PathObserver] = (), past: Path | None = None) -> Path:
    """`fit` is on all rows, at the `placeholder`. A collective."""
    assert isinstance(fit, RowFit)
    problem = fit.problem
    folds = draw_folds(problem, config.folds)
    path = past or _empty(fit, config)
    for fold in np.flatnonzero(~path.rounds.all(1)).tolist():
        shards = zip(problem.dataset.shards, folds, strict=True)
        held_out = torch.from_numpy(np.concatenate([shard.counts() * (own == fold) for shard, own in shards]))
        rest = without_fold(problem.dataset, folds, fold)
        rest_problem = RowProblem.of(_for_the_path(problem.config, config), rest, problem.network)
        for place, (outcome, loss) in enumerate(_fits(rest_problem, held_out, config, path, observers)):
            model = outcome.model
            path.rounds[fold, place] = outcome.history[-1]["round"]
            path.unfinished[fold, place] = outcome.status != "converged"
            if fold < config.folds:
                path.losses[fold, place] = loss
            else:
                path.coefficients[place] = model.coef.flat[path.entries]
                path.nonzero[place] = np.count_nonzero(model.coef)
            if fold == config.folds and place == path.chosen(config.cv_rule):
                path.coef, path.intercept = model.coef, model.intercept
            for observer in observers:
                observer.fitted(path, fold, place)
    _warn(path, config)
    return path


def settled(fit: Fit, config: Config, path: Path) -> Fit:
    """In place of the fit that `cross_validate` had, one at the chosen strength that starts from the path's model."""
    assert isinstance(fit, RowFit)
    strength = float(path.weights[path.chosen(config.cv_rule)])
    problem = fit.problem.with_strength(str(config.tuned), strength)
    if config.stop_at_error:
        problem = problem.with_optimum()
    return fit.moved_to(problem, {"coef": path.coef, "intercept": path.intercept})


def _empty(fit: RowFit, config: Config) -> Path:
    weights, promises, intercept = grid(fit.problem, fit.curvatures, config)
    entries, shape = np.sort(np.argsort(-promises, kind="stable")[:_FOLLOWED]), (config.folds + 1, len(weights))
    return Path(
        weights,
        entries,
        losses=np.zeros(shape)[1:],
        rounds=np.zeros(shape, int),
        unfinished=np.zeros(shape, bool),
        coefficients=np.zeros((len(weights), len(entries))),
        nonzero=np.zeros(len(weights), int),
        first_intercept=intercept,
        coef=np.zeros(0),
        intercept=intercept,
    )


def _for_the_path(chosen: Config, given: Config) -> Config:
    """`chosen`, with the stopping rule of a fit on the path."""
    usual = given.changed(tol=None).resolved().tol or 0
    return chosen.changed(
        tol=max(_TOL, usual) if given.tol == usual else given.tol,
        check_every=given.check_every or _CHECK_EVERY,
        checkpoint_every=0,
        stop_at_error=None,
    )


def _fits(
    problem: RowProblem, held_out: torch.Tensor, config: Config, path: Path, observers: Sequence[Observer]
) -> Iterator[tuple[Outcome, float]]:
    """At each strength in turn, with the mean loss under the rows' `held_out` weights."""
    key = str(config.tuned)
    share = path.weights[1] / path.weights[0] if key == "l1" else 1
    models = [{"coef": np.zeros((problem.outputs, problem.dataset.schema.width)), "intercept": path.first_intercept}]
    fit = RowFit.cold(problem)
    for strength in path.weights.tolist():
        fit = fit.moved_to(problem.with_strength(key, strength), _ahead(models, share))
        outcome = train(fit, observers)
        if outcome.status == "interrupted":
            raise StoppedError
        if outcome.status == "diverged":
            raise DtrainError(f"at {flag(key)} {strength:.3g}, {problem.config.solver} {outcome.shortfall}")
        models = [models[-1], outcome.model.parameters]
        yield outcome, fit.mean_loss(outcome.last, held_out)


def _ahead(models: Sequence[dict[str, np.ndarray]], share: float) -> dict[str, np.ndarray]:
    """The last model, moved on by a share of its last move: a LASSO's path is straight until a coefficient meets 0."""
    ahead = {name: last + share * (last - models[0][name]) for name, last in models[-1].items()}
    return ahead | {"coef": ahead["coef"] * (ahead["coef"] * models[-1]["coef"] > 0)}


def _warn(path: Path, config: Config) -> None:
    if count := int(path.unfinished.sum()):
        warnings.warn(
            f"{count} fits of the path did not converge, so their losses are rough: raise --max-rounds or --path-ratio",
            stacklevel=2,
        )
    if path.chosen(config.cv_rule) == len(path.weights) - 1:
        fix = "lower --path-ratio" + ", or add --standardize if the columns differ in scale" * (not config.standardize)
        warnings.warn(
            f"the held-out loss is least at the smallest {flag(str(config.tuned))} that was tried: {fix}", stacklevel=2
        )
