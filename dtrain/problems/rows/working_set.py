"""The coefficients of a wide model that all agents iterate on, while the others stay at 0."""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor

from dtrain.algebra.blocks import BlockMatrix
from dtrain.losses.entries import EntryMatrix
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Splitting
from dtrain.penalties.threshold import Growth, Threshold
from dtrain.problems.centring import Centring
from dtrain.problems.residual import ScaledResidual
from dtrain.problems.rows.screening import WideRows
from dtrain.problems.rows.support import Support
from dtrain.transport.ledger import Kind

# A coefficient at 0 joins the set when its gradient exceeds the first share of the threshold, and stays while it
# exceeds the second. Both are below 1, since a gradient may cross the threshold in the rounds between two renewals.
_ENTERS = 0.9
_STAYS = 0.8


class WorkingSet(Support):
    """A support that holds only some of the coefficients, and gives `loss` the columns that these need.

    `chosen` holds their indices in the flat model, each of which is `feature * outputs + class`. An iterate holds
    these coefficients in order, and then the intercepts.

    `watched` holds the indices of the coefficients whose gradient is summed over the agents. These are the set itself,
    and those at which some agent's own gradient is near the threshold or above it.
    """

    columns: Tensor

    def __init__(
        self,
        loss: LinearLoss,
        rows: WideRows,
        penalty: Penalty,
        threshold: Threshold,
        centring: Centring,
        network: Network,
    ) -> None:
        nothing = torch.zeros(0, dtype=torch.long)
        super().__init__(loss, None, centring, nothing)
        self.chosen = nothing
        self.watched = nothing
        self._positions = nothing  # the position of each of an iterate's values in the result of `spread`
        self.width = rows.features + rows.has_intercept
        """The number of the model's columns. The intercept counts as a column."""
        self._rows = rows
        self._terms = penalty.terms(rows.features)
        self._threshold = threshold
        self._network = network
        self._outputs = threshold.outputs
        self._size = rows.features * self._outputs
        self._observations = float(network.transport.sums.reduce(loss.observations().sum(), kind=Kind.WORKING_SET))

    @property
    def features(self) -> Tensor:
        """The feature that each coefficient of the set belongs to."""
        return self.chosen // self._outputs

    def with_penalty(self, penalty: Penalty | None, threshold: Threshold | None) -> Self:
        assert penalty and threshold
        return type(self)(self.loss, self._rows, penalty, threshold, self.centring, self._network)

    def hold(self, chosen: Tensor) -> None:
        """Make the coefficients with these indices the set, and put the iterates at 0."""
        if not len(chosen):  # A solver needs something to iterate on.
            chosen = self._threshold.whole_groups(torch.zeros(1, dtype=torch.long))
        self.chosen = chosen
        intercepts = self._outputs if self._rows.has_intercept else 0
        indices = torch.cat([chosen, self._size + torch.arange(intercepts)])
        self.columns, column_positions = (indices // self._outputs).unique(return_inverse=True)
        self._positions = column_positions * self._outputs + indices % self._outputs
        blocks = self._rows.blocks(self.features.numpy(), intercepts)
        classes = (indices % self._outputs).numpy()
        data = EntryMatrix(blocks, classes, self._outputs) if self.loss.outputs() else BlockMatrix(blocks)
        self.loss.hold(data, len(chosen))
        self.penalty = Sum(*(term.function.on_features(self.features) for term in self._terms))

    def adopt(self, weight: Tensor) -> Tensor:
        coefficients, intercepts = weight.flatten().tensor_split([self._size])
        self.hold(self._threshold.whole_groups(coefficients.nonzero().flatten()))
        self.watched = self.chosen
        return torch.cat([coefficients[self.chosen], intercepts])

    def spread(self, x: Tensor) -> Tensor:
        rows = x.new_zeros(len(x), len(self.columns) * self._outputs).index_copy_(1, self._positions, x)
        return rows.view(len(x), -1, *self.loss.outputs())

    def penalty_values(self, x: Tensor) -> Tensor:
        penalised = x[:, : len(self.chosen)]
        return Splitting(self.penalty or Sum(), penalised).value(penalised)

    def proposal(self, x: Tensor, is_used: Tensor, curvatures: Tensor) -> Tensor:
        """Choose the next set by the gradient at the common iterate `x`, and update `watched`. This is a collective.

        `is_used` marks the coefficients of the set that are not 0 at some agent. `curvatures` has one per feature.
        """
        network = self._network
        threshold = self._threshold
        derivatives = self._row_derivatives(x)
        nominated = self._rows.local_excess(derivatives, threshold, _ENTERS)[0]
        is_watched = torch.zeros(self._size, dtype=torch.bool)
        is_watched[nominated] = True
        of_all_ranks = network.transport.sums.concatenate(is_watched.nonzero().flatten().int(), kind=Kind.WORKING_SET)
        is_watched[of_all_ranks] = True
        is_watched[self.chosen] = True
        watched = threshold.whole_groups(is_watched.nonzero().flatten())
        self.watched = watched
        gradient = self._rows.gradient(derivatives)[watched]
        gradient = network.transport.sums.reduce(gradient, kind=Kind.WORKING_SET) / network.size
        # Each agent's list of 4-byte indices goes up the tree, and the joint list comes down.
        network.bytes_sent += 4 * len(nominated)
        # `count_sum` counts its size in both directions, so it gets half of the joint list's bytes.
        network.count_sum(2 * len(watched) + gradient.nbytes)

        # A LASSO keeps fewer coefficients than there are rows, and a set of many more is hard to solve on.
        growth = Growth(_ENTERS, _STAYS, most=10 + round(self._observations / 10))
        return threshold.next_set(self.chosen, is_used, watched, gradient, curvatures, growth)

    def outside(self, x: Tensor, curvatures: Tensor) -> dict[str, Tensor | float]:
        """Return the local gradient on `watched`, and a bound on the squared excess over the threshold elsewhere."""
        derivatives = self._row_derivatives(x)
        indices, excess = self._rows.local_excess(derivatives, self._threshold, 1.0)
        is_unwatched = torch.ones(self._size, dtype=torch.bool).index_fill_(0, self.watched, False)
        squares = excess.square() / curvatures[indices // self._outputs]
        unwatched = float(squares[is_unwatched[indices]].sum())
        return {"watched": self._rows.gradient(derivatives)[self.watched], "unwatched": unwatched}

    def stationarity(self, means: Mapping[str, Tensor], scaled_residual: ScaledResidual) -> float:
        gradient = means["watched"]
        subgradient = gradient.new_zeros(self.width * self._outputs)
        subgradient[self.watched] = self._threshold.excess(gradient, self.watched).copysign(gradient)
        subgradient = subgradient.index_fill_(0, self.chosen, 0).view(-1, *self.loss.outputs())
        subgradient[self.columns] += means["gradient"]
        return scaled_residual.gradient(subgradient) + float(means["unwatched"])

    def _row_derivatives(self, x: Tensor) -> Tensor:
        """Return the loss's derivative in each local row's scores, at the common iterate `x`, on its device."""
        at_every_agent = self.loss.shaped(x.expand(len(self.loss.weight), -1))
        return self.loss.slopes(at_every_agent).double()
