"""Linear algebra over a block of agents: the first dimension of every tensor is the agent."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from dtrain.algebra.grams import SplitColumns, gram
from dtrain.devices import beside

Matrix: TypeAlias = Any
"""Two dimensions of numbers: a NumPy array, a SciPy sparse matrix, a tensor or nested lists."""

DENSE_EIGENVALUES = 400  # Up to this order, a full eigendecomposition is faster than Lanczos's method.
DEVICE_CHUNK = 2**24  # A device forms a Gram matrix from pieces of this many entries, which are enough to keep it busy.

_HOST_COPIES = WeakTensorKeyDictionary()


def align(value: float | Tensor, x: Tensor) -> Tensor:
    """Make a number, or a tensor over the leading dimensions of `x`, broadcast against `x`."""
    if not (isinstance(value, Tensor) and value.dtype == x.dtype and value.device == x.device):
        value = beside(torch.as_tensor(value, dtype=x.dtype), x)
    if value.ndim in (0, x.ndim):
        return value
    return value.reshape(value.shape + (1,) * (x.ndim - value.ndim))


def norms(x: Tensor) -> Tensor:
    """Return each agent's Euclidean norm."""
    return torch.linalg.vector_norm(x.flatten(1), dim=1)  # type: ignore[no-any-return]


def dots(x: Tensor, y: Tensor) -> Tensor:
    """Return each agent's inner product."""
    return (x * y).flatten(1).sum(1)


def times(symmetric: Tensor, x: Tensor) -> Tensor:
    """Multiply each agent's vector by its symmetric matrix, which may be given as a diagonal."""
    if symmetric.ndim == 2:
        return symmetric * x
    return torch.bmm(x.unsqueeze(1), symmetric).squeeze(1)  # A row times a matrix is the faster product.


def select(chosen: Tensor | None, new: Tensor, old: Tensor) -> Tensor:
    """Take `new` in the chosen rows and `old` in the others. None chooses all rows."""
    if chosen is None:
        return new
    singletons = [1] * (new.ndim - 1)
    return torch.where(beside(chosen, new).view(-1, *singletons), new, old)


def on_host(constant: Tensor) -> Tensor:
    """Return a tensor that never changes on the host. A device's is copied once, and the copy lasts as long as it."""
    if constant.is_cpu:
        return constant
    if constant not in _HOST_COPIES:
        _HOST_COPIES[constant] = constant.cpu()
    return _HOST_COPIES[constant]  # type: ignore[no-any-return]


def to_scipy(matrix: Matrix) -> sparse.csr_array:
    """Convert any matrix to SciPy's CSR format in float64."""
    if isinstance(matrix, Tensor):
        matrix = matrix.detach().cpu()
        if matrix.layout != torch.strided:
            entries = matrix.to_sparse_coo().coalesce()
            matrix = sparse.coo_array((entries.values().numpy(), entries.indices().numpy()), matrix.shape)
    return sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix), dtype=np.float64)


def to_torch(matrix: sparse.csr_array) -> Tensor:
    """Convert to a torch CSR tensor, with 32-bit indices if they fit. Torch converts others in every product."""
    index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    matrix.sum_duplicates()
    starts = torch.from_numpy(matrix.indptr.astype(index_type, copy=False))
    columns = torch.from_numpy(matrix.indices.astype(index_type, copy=False))
    values = torch.from_numpy(matrix.data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks are implicitly)")
        return torch.sparse_csr_tensor(starts, columns, values, matrix.shape, check_invariants=False)


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply `x` by a sparse matrix along its first dimension."""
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
        self.agents = len(blocks)
        self.width = int(blocks[0].shape[1])
        self.starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
        if self.agents == 1 and blocks[0].format == "csc":  # Its arrays are those of the transpose in CSR format.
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
        """Return a copy that shares the matrices. They never change, and torch cannot copy sparse ones."""
        shared = {id(buffer): buffer for buffer in self.buffers()}
        duplicate = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(self.__getstate__(), shared))
        return duplicate

    @property
    def stored(self) -> int:
        """The number of stored entries."""
        return self.matrix.values().numel()

    def rows(self, x: Tensor) -> Tensor:
        """Return the products `A_i x_i`, concatenated over the agents."""
        return multiply(self.matrix, x.flatten(0, 1))

    def columns(self, u: Tensor) -> Tensor:
        """Return `A_i' u_i` for each agent, where `u` is concatenated over the agents."""
        return multiply(self.transpose, u).view(self.agents, -1, *u.shape[1:])

    def times(self, x: Tensor) -> Tensor:
        """Return `A_i x_i` for each agent. The blocks must be of equal height."""
        return self.rows(x).view(self.agents, -1, *x.shape[2:])

    def adjoint(self, u: Tensor) -> Tensor:
        """Return `A_i' u_i` for each agent. The blocks must be of equal height."""
        return self.columns(u.flatten(0, 1))

    def squared_norms(self, scaling: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        """Return the largest squared singular value of each `diag(weights)^(1/2) A_i diag(scaling)^(1/2)`."""
        if not self._has_cheap_grams:
            return self._squared_norms_by_block(scaling, weights)
        grams = self.grams(weights, torch.float64)
        if scaling is not None:
            roots = scaling.sqrt()
            grams *= roots.unsqueeze(-1) * roots.unsqueeze(-2)
        return torch.linalg.eigvalsh(grams)[:, -1].to(self.matrix.dtype)  # type: ignore[no-any-return]

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        """Return each agent's squared column norms, with an optional weight for every row."""
        transpose = self.transpose
        values = transpose.values().square()
        squares = torch.sparse_csr_tensor(
            transpose.crow_indices(), transpose.col_indices(), values, transpose.shape, check_invariants=False
        )
        if weights is None:
            weights = values.new_ones(squares.shape[1])
        return multiply(squares, weights).view(self.agents, -1, *weights.shape[1:])

    def grams(self, weights: Tensor | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """Return the dense `A_i' diag(weights) A_i` for each agent. There is one weight for every row."""
        if self.matrix.is_cpu:
            return self._grams_on_host(weights, dtype)
        if weights is None:
            weights = torch.ones(int(self.starts[-1]), dtype=torch.float64, device=self.matrix.device)
        grams = self._grams_on_device(weights.double())
        return ((grams + grams.mT) / 2).to(dtype or self.matrix.dtype)

    def dense(self) -> Tensor:
        """Return the blocks as one dense tensor. They must be of equal height."""
        return self._tensor([block.toarray() for block in self._blocks()])

    def merged(self) -> "BlockMatrix":
        """Stack all blocks into a single one."""
        return BlockMatrix([sparse.vstack([*self._blocks()], format="csr")])

    def for_device(self) -> "BlockMatrix":
        """Return the matrix in the form that suits a device, where starting an operation costs more than its work."""
        return self

    def chosen_columns(self, columns: np.ndarray) -> list[Any]:
        """Return each block with only the given columns, which may repeat."""
        by_column = self._by_column()
        if self.agents == 1:
            return [by_column[columns].T]
        blocks = [by_column[columns + agent * self.width].T.tocsr() for agent in range(self.agents)]
        return [block[self.starts[agent] : self.starts[agent + 1]] for agent, block in enumerate(blocks)]

    def stored_rows(self) -> sparse.csr_array:
        """Return a copy of the block-diagonal matrix from which rows are quick to take. It lacks `deferred_shifts`."""
        return _block_diagonal([sparse.csr_array(block) for block in self._blocks()])

    def deferred_shifts(self) -> np.ndarray:
        """Return what the products subtract from each stored column."""
        return np.zeros(self.width)

    def for_stored_columns(self, x: Tensor) -> Tensor:
        """Return the coefficients with which the stored columns give `rows(x)`."""
        return x

    def from_stored_columns(self, products: Tensor) -> Tensor:
        """Turn products with the stored columns, by agent and column, into those of `columns`, in place."""
        return products

    @property
    def _has_cheap_grams(self) -> bool:
        """Whether `grams` is the quickest way to the norms, and needs less memory than the blocks themselves."""
        return False

    def _grams_on_host(self, weights: Tensor | None, dtype: torch.dtype | None) -> Tensor:
        if self.agents > 1:
            return self._tensor([gram(block, own) for block, own in self._weighted_blocks(weights)], dtype)
        # Splitting off the dense columns is worth its cost for one large block, but not for many small ones.
        if self._split is None:
            self._split = SplitColumns(next(self._blocks()))
        return self._tensor(self._split.gram(self._row_weights(weights))[None], dtype)

    def _grams_on_device(self, weights: Tensor) -> Tensor:
        """Return the Gram matrices in float64. They are symmetric only up to rounding."""
        return self._by_products(lambda columns: columns.mul_(weights.unsqueeze(1)))

    def _by_products(self, middle: Callable[[Tensor], Tensor]) -> Tensor:
        """Return each `A_i' middle(A_i)` in float64, by products with a few columns of the identity at a time."""
        precise = self if self.matrix.dtype == torch.float64 else copy.deepcopy(self).double()
        identity = torch.eye(self.width, dtype=torch.float64, device=self.matrix.device).expand(self.agents, -1, -1)
        pieces = identity.split(DEVICE_CHUNK // max(int(self.starts[-1]), 1) + 1, 2)
        return torch.cat([precise.columns(middle(precise.rows(piece.contiguous()))) for piece in pieces], 2)

    def _squared_norms_by_block(self, scaling: Tensor | None, weights: Tensor | None) -> Tensor:
        return self._tensor([_squared_norm(block) for block in self._scaled_blocks(scaling, weights)])

    def _by_column(self) -> sparse.csr_array:
        """Return the transpose in SciPy's form. On the CPU, that is a view."""
        transpose = on_host(self.transpose)
        parts = transpose.values(), transpose.col_indices(), transpose.crow_indices()
        return sparse.csr_array(tuple(part.numpy() for part in parts), tuple(transpose.shape))

    def _blocks(self) -> Iterator[Any]:
        matrix = on_host(self.matrix)
        starts, columns, values = (
            each.numpy() for each in (matrix.crow_indices(), matrix.col_indices(), matrix.values())
        )
        for agent in range(self.agents):
            row_starts = starts[self.starts[agent] : self.starts[agent + 1] + 1]
            own = slice(row_starts[0], row_starts[-1])
            own_values = values[own].astype(np.float64, copy=False)
            own_columns = columns[own] - agent * self.width
            shape = len(row_starts) - 1, self.width
            yield sparse.csr_array((own_values, own_columns, row_starts - row_starts[0]), shape)

    def _row_weights(self, weights: Tensor | None) -> np.ndarray:
        return np.ones(self.starts[-1]) if weights is None else weights.numpy()

    def _weighted_blocks(self, weights: Tensor | None) -> Iterator[tuple[Any, np.ndarray]]:
        return zip(self._blocks(), np.split(self._row_weights(weights), self.starts[1:-1]), strict=True)

    def _scaled_blocks(self, scaling: Tensor | None, weights: Tensor | None) -> Iterator[Any]:
        blocks = self._blocks()
        if scaling is not None:
            roots = scaling.sqrt().expand(self.agents, -1).cpu().numpy()
            blocks = (block @ sparse.diags_array(root) for block, root in zip(blocks, roots, strict=True))
        if weights is not None:
            row_roots = np.split(weights.sqrt().cpu().numpy(), self.starts[1:-1])
            blocks = (sparse.diags_array(root) @ block for block, root in zip(blocks, row_roots, strict=True))
        return blocks

    def _tensor(self, values: Sequence[Any] | np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(np.asarray(values), dtype=dtype or self.matrix.dtype, device=self.matrix.device)


def _block_diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Build the block-diagonal matrix of blocks of equal width, with 32-bit indices if they fit."""
    is_single = len(blocks) == 1
    stacked = sparse.csr_array(blocks[0]) if is_single else sparse.vstack(blocks, format="csr")
    width = stacked.shape[1]
    index_type = np.int32 if max(len(blocks) * width, stacked.nnz) < 2**31 else np.int64
    columns = stacked.indices.astype(index_type)
    if not is_single:
        columns += np.repeat(np.arange(len(blocks), dtype=index_type) * width, [block.nnz for block in blocks])
    # A single block still shares its values with the caller's matrix, so they are copied.
    values = stacked.data.astype(np.float64, copy=is_single)
    return sparse.csr_array(
        (values, columns, stacked.indptr.astype(index_type)), (stacked.shape[0], len(blocks) * width)
    )


def _squared_norm(block: sparse.csr_array | np.ndarray) -> float:
    """Return the largest squared singular value, from the smaller of the two Gram matrices."""
    values = block if isinstance(block, np.ndarray) else block.data
    if not values.any():
        return 0.0
    if block.shape[0] < block.shape[1]:
        block = block.T if isinstance(block, np.ndarray) else block.T.tocsr()
    return largest_eigenvalue(gram_operator(block))


def gram_operator(block: sparse.csr_array | np.ndarray) -> LinearOperator:
    """Return `block' block` as an operator. The matrix is formed only if it is small."""
    height, order = block.shape
    if order <= DENSE_EIGENVALUES:
        return aslinearoperator(gram(block, np.ones(height)))
    return LinearOperator((order, order), lambda v: block.T @ (block @ v), dtype=np.float64)


def largest_eigenvalue(symmetric: LinearOperator) -> float:
    order = symmetric.shape[0]
    if order <= DENSE_EIGENVALUES:
        return float(torch.linalg.eigvalsh(torch.from_numpy(symmetric @ np.eye(order)))[-1])
    start = np.random.default_rng(0).standard_normal(order)
    return float(eigsh(symmetric, k=1, v0=start, tol=1e-8, return_eigenvectors=False)[0])
