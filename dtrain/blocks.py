"""Linear algebra over a block of agents: the first dimension of every tensor is the agent."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh
from torch import Tensor, nn

from dtrain.grams import SplitColumns, gram

Matrix: TypeAlias = Any
"""Two dimensions of numbers: a NumPy array, a SciPy sparse matrix, a tensor or nested lists."""

_DENSE_EIGENVALUES = 400  # the largest order at which a full decomposition beats Lanczos


def align(value: float | Tensor, x: Tensor) -> Tensor:
    """A number, or a tensor over the leading dimensions of `x`, made to broadcast against `x`."""
    if not (isinstance(value, Tensor) and value.dtype == x.dtype and value.device == x.device):
        value = torch.as_tensor(value, dtype=x.dtype, device=x.device)
    return value if value.ndim in (0, x.ndim) else value.reshape(value.shape + (1,) * (x.ndim - value.ndim))


def norms(x: Tensor) -> Tensor:
    """Each agent's Euclidean norm."""
    return torch.linalg.vector_norm(x.flatten(1), dim=1)  # type: ignore[no-any-return]


def dots(x: Tensor, y: Tensor) -> Tensor:
    """Each agent's inner product."""
    return (x * y).flatten(1).sum(1)


def times(symmetric: Tensor, x: Tensor) -> Tensor:
    """Each agent's symmetric matrix, or diagonal, times its vector."""
    if symmetric.ndim == 2:
        return symmetric * x
    return torch.bmm(x.unsqueeze(1), symmetric).squeeze(1)  # a row times a matrix is the faster product


def select(chosen: Tensor | None, new: Tensor, old: Tensor) -> Tensor:
    """`new` in the chosen rows and `old` in the others; None chooses all."""
    return new if chosen is None else torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, old)


def to_scipy(matrix: Matrix) -> sparse.csr_array:
    if isinstance(matrix, Tensor):
        matrix = matrix.detach().cpu()
        if matrix.layout != torch.strided:
            entries = matrix.to_sparse_coo().coalesce()
            matrix = sparse.coo_array((entries.values().numpy(), entries.indices().numpy()), matrix.shape)
    return sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix), dtype=np.float64)


def to_torch(matrix: sparse.csr_array) -> Tensor:
    """The same matrix with 32-bit indices where they fit: torch would convert others in every product."""
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    matrix.sum_duplicates()
    arrays = matrix.indptr.astype(index, copy=False), matrix.indices.astype(index, copy=False), matrix.data
    starts, columns, values = map(torch.from_numpy, arrays)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(starts, columns, values, matrix.shape, check_invariants=False)


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """A sparse matrix times the first dimension of `x`."""
    # With beta=0 the output is written once; `matrix @ x` would fill and copy it first.
    product = x.new_empty((matrix.shape[0], *x.shape[1:]))
    if x.shape[1:].numel() == 1:
        product.flatten().addmv_(matrix, x.flatten(), beta=0)
    else:
        product.flatten(1).addmm_(matrix, x.flatten(1), beta=0)
    return product


class BlockMatrix(nn.Module):
    """One matrix per agent, all of one width, stored as a block-diagonal matrix and its transpose."""

    matrix: Tensor
    transpose: Tensor
    _split: SplitColumns | None = None

    def __init__(self, blocks: Sequence[sparse.csr_array]) -> None:
        super().__init__()
        self.agents, self.width = len(blocks), int(blocks[0].shape[1])
        self.starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
        if self.agents == 1 and blocks[0].format == "csc":  # its arrays are those of the transpose
            transpose = to_torch(blocks[0].T.astype(np.float64, copy=False))
            matrix = to_torch(blocks[0].tocsr().astype(np.float64, copy=False))
        else:
            diagonal = _block_diagonal(blocks)
            matrix = to_torch(diagonal)
            transpose = to_torch(diagonal.T.tocsr())
        self.register_buffer("matrix", matrix, persistent=False)
        self.register_buffer("transpose", transpose, persistent=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_split": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The matrices never change, so a copy shares them; torch cannot copy sparse ones."""
        shared = {id(buffer): buffer for buffer in self.buffers()}
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(self.__getstate__(), shared))
        return twin

    @property
    def stored(self) -> int:
        """How many numbers."""
        return self.matrix.values().numel()

    def rows(self, x: Tensor) -> Tensor:
        """Every `A_i x_i`, one below the other."""
        return multiply(self.matrix, x.flatten(0, 1))

    def columns(self, u: Tensor) -> Tensor:
        """`A_i' u_i` by agent, for `u_i` one below the other."""
        return multiply(self.transpose, u).view(self.agents, -1, *u.shape[1:])

    def times(self, x: Tensor) -> Tensor:
        """`A_i x_i` by agent, for blocks of one height."""
        return self.rows(x).view(self.agents, -1, *x.shape[2:])

    def adjoint(self, u: Tensor) -> Tensor:
        """`A_i' u_i` by agent, for blocks of one height."""
        return self.columns(u.flatten(0, 1))

    def squared_norms(self, scaling: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        """Each block's largest squared singular value, after scaling its squared columns and weighing its rows."""
        return self._tensor([_squared_norm(block) for block in self._scaled_blocks(scaling, weights)])

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        """The squared norm of every column, by agent, with a weight for every row."""
        parts = self.transpose.crow_indices(), self.transpose.col_indices(), self.transpose.values().square()
        squares = torch.sparse_csr_tensor(*parts, self.transpose.shape, check_invariants=False)
        weights = parts[2].new_ones(squares.shape[1]) if weights is None else weights
        return multiply(squares, weights).view(self.agents, -1, *weights.shape[1:])

    def grams(self, weights: Tensor | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """The dense `A_i' diag(weights) A_i`, with a weight for every row."""
        if self.agents > 1:
            return self._tensor([gram(block, own) for block, own in self._weighted_blocks(weights)], dtype)
        # This pays for one large block, and would not for many small ones.
        self._split = self._split or SplitColumns(next(self._blocks()))
        return self._tensor(self._split.gram(self._row_weights(weights))[None], dtype)

    def dense(self) -> Tensor:
        """The blocks, which must be of one height."""
        return self._tensor([block.toarray() for block in self._blocks()])

    def merged(self) -> "BlockMatrix":
        """All blocks as one."""
        return BlockMatrix([sparse.vstack([*self._blocks()], format="csr")])

    def chosen_columns(self, columns: np.ndarray) -> list[Any]:
        """Each block with only some columns, which may repeat."""
        parts = self.transpose.values(), self.transpose.col_indices(), self.transpose.crow_indices()
        by_column = sparse.csr_array(tuple(part.cpu().numpy() for part in parts), tuple(self.transpose.shape))
        if self.agents == 1:
            return [by_column[columns].T]
        blocks = [by_column[columns + agent * self.width].T.tocsr() for agent in range(self.agents)]
        return [block[self.starts[agent] : self.starts[agent + 1]] for agent, block in enumerate(blocks)]

    def _blocks(self) -> Iterator[Any]:
        parts = self.matrix.crow_indices(), self.matrix.col_indices(), self.matrix.values()
        starts, columns, values = (part.cpu().numpy() for part in parts)
        for agent in range(self.agents):
            rows = starts[self.starts[agent] : self.starts[agent + 1] + 1]
            own = slice(rows[0], rows[-1])
            arrays = values[own].astype(np.float64, copy=False), columns[own] - agent * self.width
            yield sparse.csr_array((*arrays, rows - rows[0]), (len(rows) - 1, self.width))

    def _row_weights(self, weights: Tensor | None) -> np.ndarray:
        return np.ones(self.starts[-1]) if weights is None else weights.cpu().numpy()

    def _weighted_blocks(self, weights: Tensor | None) -> Iterator[tuple[Any, np.ndarray]]:
        return zip(self._blocks(), np.split(self._row_weights(weights), self.starts[1:-1]), strict=True)

    def _scaled_blocks(self, scaling: Tensor | None, weights: Tensor | None) -> Iterator[Any]:
        blocks = self._blocks()
        if scaling is not None:
            roots = scaling.sqrt().expand(self.agents, -1).cpu().numpy()
            blocks = (block @ sparse.diags_array(root) for block, root in zip(blocks, roots, strict=True))
        if weights is not None:
            shares = np.split(weights.sqrt().cpu().numpy(), self.starts[1:-1])
            blocks = (sparse.diags_array(root) @ block for block, root in zip(blocks, shares, strict=True))
        return blocks

    def _tensor(self, values: Sequence[Any] | np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(np.asarray(values), dtype=dtype or self.matrix.dtype, device=self.matrix.device)


def _block_diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Of blocks of one width, with indices of 32 bits where they fit."""
    stacked = sparse.vstack(blocks, format="csr") if blocks[1:] else sparse.csr_array(blocks[0])
    width = stacked.shape[1]
    index = np.int32 if max(len(blocks) * width, stacked.nnz) < 2**31 else np.int64
    columns = stacked.indices.astype(index)
    if blocks[1:]:
        columns += np.repeat(np.arange(len(blocks), dtype=index) * width, [block.nnz for block in blocks])
    arrays = stacked.data.astype(np.float64, copy=not blocks[1:]), columns, stacked.indptr.astype(index)
    return sparse.csr_array(arrays, (stacked.shape[0], len(blocks) * width))


def _squared_norm(block: sparse.csr_array | np.ndarray) -> float:
    if not (block if isinstance(block, np.ndarray) else block.data).any():
        return 0.0
    tall = block if block.shape[0] >= block.shape[1] else block.T if isinstance(block, np.ndarray) else block.T.tocsr()
    return largest_eigenvalue(gram_operator(tall))


def gram_operator(block: sparse.csr_array | np.ndarray) -> LinearOperator:
    """`block' block`, which is formed only where it is small."""
    height, order = block.shape
    if order <= _DENSE_EIGENVALUES:
        return aslinearoperator(gram(block, np.ones(height)))
    return LinearOperator((order, order), lambda v: block.T @ (block @ v), dtype=np.float64)


def largest_eigenvalue(symmetric: LinearOperator) -> float:
    order = symmetric.shape[0]
    if order <= _DENSE_EIGENVALUES:
        return float(torch.linalg.eigvalsh(torch.from_numpy(symmetric @ np.eye(order)))[-1])
    start = np.random.default_rng(0).standard_normal(order)
    return float(eigsh(symmetric, k=1, v0=start, tol=1e-8, return_eigenvectors=False)[0])
