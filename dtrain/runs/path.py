"""`--l1 cv` and `--l2 cv`: a warm-started path of fits without each fold, and one on all rows.

Proximal Newton takes all of these paths side by side, in the same rounds. Other solvers take them in turn.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dtrain.answers.model import Model
from dtrain.errors import DtrainError
from dtrain.problems.fit import Fit
from dtrain.problems.rows.fit import RowFit
from dtrain.problems.rows.folds import draw_folds, grid, held_out_weights, without_fold
from dtrain.problems.rows.problem import Parameters, RowProblem
from dtrain.problems.rows.tree_fit import TreeFit
from dtrain.runs.loop import Observer, Outcome, train, train_side_by_side
from dtrain.settings.config import Config, flag

_TOL = 1e-5  # on the residual; the held-out losses are then right to about as much
_CHECK_EVERY = 4  # a warm fit takes few rounds, so it is measured more often than a cold one
_RESUMES_EVERY = 5  # weights, side by side: as many checkpoints as the folds have in turn
# A fall of the held-out loss from one strength to the next counts if it exceeds either of these shares:
_OF_ERROR = 1e-3  # of its standard error,
_OF_WHOLE_FALL = 1e-5  # or of its fall along the whole path. That is about the accuracy of the fits.
_ROUNDING = 1e-8  # a smaller share of the whole fall never counts, or a loss that tends to 0 would not end
_EXTENSION = 10  # so many strengths are added at a time to a default grid that is too short,
_LONGEST = 90  # up to so many in all, which is nine powers of ten for l1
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
    """With `coef`, the fit on all rows at or near the chosen weight."""
    recent_coefs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    recent_intercepts: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Where the paths go side by side, each one's last two models."""
    last_coefs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    last_intercepts: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Where they take turns, each one's last model."""
    is_default_grid: np.ndarray = field(default_factory=lambda: np.array(False))
    """Only such a one is extended. A checkpoint of format 2 lacks this, and so ends at the strength that it chose."""

    @property
    def rounds_by_weight(self) -> np.ndarray:
        """Those that the network has taken."""
        return np.asarray(self.rounds.max(0) if len(self.recent_coefs) else self.rounds.sum(0))

    @property
    def means(self) -> np.ndarray:
        return np.asarray(self.losses.mean(0))

    @property
    def errors(self) -> np.ndarray:
        return np.asarray(self.losses.std(0, ddof=1) / np.sqrt(len(self.losses)))

    @property
    def still_falls(self) -> bool:
        """Whether the held-out loss is least at the last strength, and has not levelled off there."""
        means = self.means
        whole_fall = means[0] - means[-1]
        negligible = max(min(_OF_ERROR * self.errors[-1], _OF_WHOLE_FALL * whole_fall), _ROUNDING * whole_fall)
        return bool(means.argmin() == len(means) - 1 and means[-2] - means[-1] > negligible)

    def chosen(self, rule: str) -> int:
        """The index of the strength. Where a default grid has levelled off, the last but one is as good as the last."""
        best = int(self.means.argmin())
        if rule == "1se":
            return int((self.means <= self.means[best] + self.errors[best]).argmax())
        has_levelled_off = self.is_default_grid and best == len(self.weights) - 1 and not self.still_falls
        return best - 1 if has_levelled_off else best

    def extend(self, count: int) -> None:
        """By so many more strengths, at the same ratio."""
        ratio = self.weights[1] / self.weights[0]
        self.weights = np.append(self.weights, self.weights[-1] * ratio ** np.arange(1, count + 1))
        for name in ("losses", "rounds", "unfinished"):
            setattr(self, name, np.pad(getattr(self, name), [(0, 0), (0, count)]))
        self.coefficients = np.pad(self.coefficients, [(0, count), (0, 0)])
        self.nonzero = np.pad(self.nonzero, (0, count))

    def table(self, config: Config) -> list[dict[str, Any]]:
        columns = {
            str(config.tuned): self.weights,
            "held_out_loss": self.means,
            "standard_error": self.errors,
            "nonzero": self.nonzero,
            "chosen": (np.arange(len(self.weights)) == self.chosen(config.cv_rule)).astype(int),
            "rounds": self.rounds_by_weight,
        } | {f"fold_{fold}": losses for fold, losses in enumerate(self.losses, 1)}
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)
        ]


class PathObserver(Observer):
    def fitted(self, path: Path, stage: str, place: int, can_resume: bool) -> None:
        """Take one more weight of a `stage`. If it `can_resume`, `path` holds all that is needed to go on."""


class StoppedError(DtrainError):
    """An observer has asked to stop."""


def placeholder(config: Config) -> Config:
    """With a number in place of "cv"."""
    return config.changed(**{config.tuned: 1.0}) if config.tuned else config


def cross_validate(fit: Fit, config: Config, observers: Sequence[PathObserver] = (), past: Path | None = None) -> Path:
    """`fit` is on all rows, at the `placeholder`. A collective."""
    assert isinstance(fit, RowFit | TreeFit)
    folds = draw_folds(fit.problem, config.folds)
    path = past or _empty(fit, config)
    while True:
        if isinstance(fit, TreeFit):
            _side_by_side(fit, folds, config, path, observers)
        else:
            _in_turn(fit.problem, folds, config, path, observers)
        if not (path.is_default_grid and path.still_falls and len(path.weights) < _LONGEST):
            break
        path.extend(_EXTENSION)
    _warn(path, config)
    return path


def settled(fit: Fit, config: Config, path: Path) -> Fit:
    """In place of the fit that `cross_validate` had, one at the chosen strength that starts from the path's model."""
    assert isinstance(fit, RowFit | TreeFit)
    strength = float(path.weights[path.chosen(config.cv_rule)])
    problem = fit.problem.with_strength(str(config.tuned), strength)
    if config.stop_at_error:
        problem = problem.with_optimum()
    return fit.moved_to(problem, {"coef": path.coef, "intercept": path.intercept})


def _is_default_grid(config: Config) -> bool:
    return config.path_ratio is None and config.path_length == type(config).model_fields["path_length"].default


def _empty(fit: RowFit | TreeFit, config: Config) -> Path:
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
        is_default_grid=np.array(_is_default_grid(config)),
    )


def _for_the_path(chosen: Config, given: Config, check_every: int | None) -> Config:
    """`chosen`, with the stopping rule of a fit on the path."""
    usual = given.changed(tol=None).resolved().tol or 0
    return chosen.changed(
        tol=max(_TOL, usual) if given.tol == usual else given.tol,
        check_every=given.check_every or check_every,
        checkpoint_every=0,
        stop_at_error=None,
    )


def _in_turn(
    problem: RowProblem, folds: list[np.ndarray], config: Config, path: Path, observers: Sequence[PathObserver]
) -> None:
    for fold in np.flatnonzero(~path.rounds.all(1)).tolist():
        held_out = held_out_weights(problem.dataset, folds, fold)
        rest = without_fold(problem.dataset, folds, fold)
        fit = RowFit.cold(RowProblem.of(_for_the_path(problem.config, config, _CHECK_EVERY), rest, problem.network))
        if not len(path.last_coefs):
            null = _null_model(problem, path)
            path.last_coefs = np.stack([null["coef"]] * len(path.rounds))
            path.last_intercepts = np.stack([null["intercept"]] * len(path.rounds))
        models: list[Parameters] = [{"coef": path.last_coefs[fold], "intercept": path.last_intercepts[fold]}]
        is_of_all_rows = fold == config.folds
        stage = "all rows" if is_of_all_rows else f"fold {fold + 1} of {config.folds}"
        for place in np.flatnonzero(path.rounds[fold] == 0).tolist():
            strength = float(path.weights[place])
            fit = fit.moved_to(fit.problem.with_strength(str(config.tuned), strength), _ahead(models, config, path))
            outcome = train(fit, observers)
            _note(outcome, fit.problem, config, path, fold, place)
            models = [models[-1], outcome.model.parameters]
            if place == len(path.weights) - 1:
                path.last_coefs[fold] = outcome.model.coef
                path.last_intercepts[fold] = outcome.model.intercept
            if not is_of_all_rows:
                path.losses[fold, place] = fit.mean_loss(outcome.last, held_out)
            elif place == path.chosen(config.cv_rule):
                _keep(outcome.model, path)
            for observer in observers:
                observer.fitted(path, stage, place, can_resume=place == len(path.weights) - 1)


def _side_by_side(
    whole: TreeFit, folds: list[np.ndarray], config: Config, path: Path, observers: Sequence[PathObserver]
) -> None:
    problem = whole.problem
    problem = replace(
        problem, config=_for_the_path(problem.config, config, None), dataset=problem.dataset.without_tests()
    )
    fits = [*whole.without_each([held_out_weights(problem.dataset, folds, k) for k in range(config.folds)]), whole]
    recent = [[_null_model(problem, path)] * 2 for _ in fits]
    if len(path.recent_coefs):
        stored = zip(path.recent_coefs, path.recent_intercepts, strict=True)
        recent = [[{"coef": w, "intercept": b} for w, b in zip(*two, strict=True)] for two in stored]
    for place in np.flatnonzero(~path.rounds.all(0)).tolist():
        problem = problem.with_strength(str(config.tuned), float(path.weights[place]))
        fits = [fit.moved_to(problem, _ahead(models, config, path)) for fit, models in zip(fits, recent, strict=True)]
        outcomes = train_side_by_side(fits, observers)
        for fold, outcome in enumerate(outcomes):
            _note(outcome, problem, config, path, fold, place)
            recent[fold] = [recent[fold][-1], outcome.model.parameters]
        path.losses[:, place] = [fit.held_out_loss for fit in fits[:-1]]
        if place == path.means[: place + 1].argmin():
            _keep(outcomes[-1].model, path)
        can_resume = (place + 1) % _RESUMES_EVERY == 0 or place == len(path.weights) - 1
        if can_resume:
            coefs = np.array([[np.ravel(each["coef"]) for each in two] for two in recent])
            path.recent_coefs = coefs.reshape(len(fits), 2, problem.outputs, -1)
            path.recent_intercepts = np.array([[np.ravel(each["intercept"]) for each in two] for two in recent])
        for observer in observers:
            observer.fitted(path, "all folds", place, can_resume)


def _note(outcome: Outcome, problem: RowProblem, config: Config, path: Path, fold: int, place: int) -> None:
    """Enter a fit, unless it ends the cross-validation. The fold after the last is that of all rows."""
    if outcome.status == "interrupted":
        raise StoppedError
    if outcome.status == "diverged":
        where = f"{flag(str(config.tuned))} {path.weights[place]:.3g}"
        raise DtrainError(f"at {where}, {problem.config.solver} {outcome.shortfall}")
    path.rounds[fold, place] = outcome.history[-1]["round"]
    path.unfinished[fold, place] = outcome.status != "converged"
    if fold == config.folds:
        path.coefficients[place] = outcome.model.coef.flat[path.entries]
        path.nonzero[place] = np.count_nonzero(outcome.model.coef)


def _keep(model: Model, path: Path) -> None:
    """For the last fit to start from."""
    path.coef = model.coef
    path.intercept = model.intercept


def _null_model(problem: RowProblem, path: Path) -> Parameters:
    return {"coef": np.zeros((problem.outputs, problem.dataset.schema.width)), "intercept": path.first_intercept}


def _ahead(models: Sequence[Parameters], config: Config, path: Path) -> Parameters:
    """The last model, moved on by a share of its last move: a LASSO's path is straight until a coefficient meets 0."""
    share = path.weights[1] / path.weights[0] if config.tuned == "l1" else 1
    ahead = {name: last + share * (last - models[0][name]) for name, last in models[-1].items()}
    return ahead | {"coef": ahead["coef"] * (ahead["coef"] * models[-1]["coef"] > 0)}


def _warn(path: Path, config: Config) -> None:
    if count := int(path.unfinished.sum()):
        warnings.warn(
            f"{count} fits of the path did not converge, so their losses are rough: raise --max-rounds or "
            "--path-ratio, and start anew, since --resume keeps them",
            stacklevel=2,
        )
    if path.chosen(config.cv_rule) == len(path.weights) - 1:
        fix = f"pass a --path-ratio below {path.weights[-1] / path.weights[0]:.0e}"
        if not config.standardize:
            fix += ", or add --standardize if the columns differ in scale"
        warnings.warn(
            f"the held-out loss is least at the smallest {flag(str(config.tuned))} that was tried: {fix}", stacklevel=2
        )
