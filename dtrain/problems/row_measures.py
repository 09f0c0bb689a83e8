"""How a linear model on spread rows is measured, in two sums over the ranks, and which model is stored."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from dtrain.losses.linear import LinearLoss
from dtrain.penalties.splitting import Splitting
from dtrain.problems.linear import LinearTask, no_optimum
from dtrain.problems.model import Model
from dtrain.problems.penalty import nearest_feasible
from dtrain.problems.reference import is_endless
from dtrain.problems.task import Obstacle, relative


class MeasuredRows(LinearTask):
    module: LinearLoss
    _splitting: Splitting
    """The local agents' penalty on the module's weights."""
    _columns: Tensor | slice = slice(None)
    """The model's columns, the intercept's among them, in which the module has weights."""
    _common: Tensor
    """The stored model, as the module's weights."""

    def doubts(self) -> str | None:
        return self.module.doubts(self._everywhere(self._common))

    def mean_loss(self, weights: Tensor) -> float:
        """That of the stored model over all ranks' rows, under other weights for them: a collective."""
        with torch.no_grad():
            by_row = self.module.pointwise(self.module.scores(self._everywhere(self._common)), self.module.targets)
        sums = self._sums(losses=weights @ by_row.double().where(weights > 0, 0), weights=weights.sum())
        return float(sums["losses"] / sums["weights"])

    def _measure(self, with_test: bool) -> dict[str, float]:
        agents, yardstick = self.network.size, self._yardstick
        solution, subgradient, inner_steps = self.solver.certificate()
        y = self.module.canonical(solution.view_as(self.module.weight))
        mean, *others = candidates = self._candidates(y)
        models = [self._model_of(each) for each in candidates]
        sums = self._last_sums(
            models,
            with_test,
            objectives=torch.stack([self._objective(each) for each in candidates]),
            unsettled=yardstick.distances(self._spread(y - mean.to(y)), self._columns)
            + yardstick.inner_steps(inner_steps),
            setbacks=self._setbacks(mean),
            **self._slope_sums(mean, subgradient.view_as(y)),
            **self._errors(y, mean),
        )
        means = {name: total / agents for name, total in sums.items()}
        objectives = means["objectives"].tolist()
        rounding = 8 * torch.finfo(self.dtype).eps * abs(objectives[0])
        best = int(bool(others) and objectives[1] <= objectives[0] + rounding)
        self._common, self.model = candidates[best], models[best]
        self.obstacle = self._obstacle(sums["setbacks"], objectives[best])
        measures = {
            "objective": objectives[best],
            "residual": yardstick.residual(self._stationarity(means) + float(means["unsettled"])),
            "consensus_error": relative(means["apart"], _squared(self._in_file_units(self._common[None]))),
            "sparsity": 1 - int(self._common[: self.module.penalised].count_nonzero()) / self.model.coef.size,
        }
        if self._reference is not None:
            measures["relative_error"] = relative(means["error"], _squared(self._reference))
        return measures | self._reports(sums, with_test, best)

    def _spread(self, x: Tensor) -> Tensor:
        """Each agent's weights with a row for each of `_columns`."""
        return x

    def _slope_sums(self, mean: Tensor, subgradient: Tensor) -> dict[str, Tensor | float]:
        """The local part of what `_stationarity` needs."""
        gradients = self.module.value_and_gradient(self._everywhere(mean))[1]
        return {"gradient": self._spread(gradients.add_(subgradient).sum(0, keepdim=True))[0]}

    def _stationarity(self, means: Mapping[str, Tensor]) -> float:
        return self._yardstick.gradient(means["gradient"])

    def _candidates(self, y: Tensor) -> list[Tensor]:
        """The agents' mean and, if that differs, the same with a 0 wherever an agent has one; both made feasible.

        An entry that the optimum has at 0 is exactly 0 at some agents, and only tends to it at others.
        """
        width = self.module.penalised
        sums = self._sums(weights=y.sum(0, dtype=torch.float64), zeros=(y[:, :width] == 0).any(0))
        candidates = [mean := sums["weights"] / self.network.size]
        if self.config.penalties and mean[:width][sums["zeros"] > 0].any():
            candidates.append(torch.cat([mean[:width] * (sums["zeros"] == 0), mean[width:]]))
        for each in candidates:
            each[:width] = nearest_feasible(each[:width], self.config)
        return candidates

    def _objective(self, x: Tensor) -> Tensor:
        penalties = self._splitting.value(x.expand_as(self.module.weight)[:, : self.module.penalised])
        return self.module.total(self._everywhere(x)) + penalties.sum()

    def _errors(self, y: Tensor, mean: Tensor) -> dict[str, float]:
        """The squared distances of the local agents from their mean and from the optimum, in the file's units."""
        y, error = self._in_file_units(y), 0.0
        if self._reference is not None:
            elsewhere = self._reference.clone()
            elsewhere[self._columns] = 0
            error = _squared(y - self._reference[self._columns]) + len(y) * _squared(elsewhere)
        return {"apart": _squared(y - self._in_file_units(mean[None])), "error": error}

    def _setbacks(self, mean: Tensor) -> Tensor:
        """`LinearLoss.setbacks` of the model and of its last move, as far as no penalty stands in their way."""
        config = self.config
        if config.l2 or config.penalties.keys() - {"nonnegative"}:
            return mean.new_zeros(0, 2)
        move = mean - self._common
        move[: self.module.penalised].clamp_(min=0 if config.nonnegative else -math.inf)
        return torch.stack([self.module.setbacks(self._everywhere(each)) for each in (mean, move)])

    def _obstacle(self, setbacks: Tensor, objective: float) -> Obstacle | None:
        if is_endless(setbacks):
            return no_optimum(type(self.module))
        hindrance = self.module.hindrance(objective)
        return Obstacle(hindrance) if hindrance else self._rounding

    def _model_of(self, x: Tensor) -> Model:
        whole = x.new_zeros(self.dataset.schema.width + self.config.intercept, *self.module.outputs())
        whole[self._columns] = self._in_file_units(x[None])[0]
        return self._linear_model(whole)

    def _everywhere(self, x: Tensor) -> Tensor:
        return x.to(self.dtype).expand_as(self.module.weight)

    def _in_file_units(self, x: Tensor) -> Tensor:
        x = self._centring.to_file(self._spread(x), self._columns)
        return self.module.canonical(x) if self._centring else x


def _squared(x: Tensor) -> float:
    return float(torch.dot(x.flatten(), x.flatten()))
