"""Small linear systems, by the thousand."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_MOST_BY_ROWS = 64
_BLOCK = 16


def solve_linear(
    matrix: Float[Array | np.ndarray, "n n"], right: Float[Array | np.ndarray, "n ..."]
) -> Float[Array, "n ..."]:
    """Gauss-Jordan elimination without pivoting, so only for positive definite or diagonally dominant matrices.

    `jnp.linalg` is avoided in batched code: its LAPACK calls wait on the CPU thread pool that runs them, and hang
    for good once every thread of the pool is inside one (jaxlib 0.10).
    """
    size = len(matrix)
    if not size:
        return jnp.asarray(right)
    table = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    return (_by_rows(table) if size <= _MOST_BY_ROWS else _by_blocks(table)).reshape(right.shape)


def _by_rows(table: Float[Array, "n width"]) -> Float[Array, "n width-n"]:
    """The solution, from a matrix with the right-hand sides after it."""
    rows = jnp.arange(len(table))[:, None]

    def eliminate(pivot: Array, table: Float[Array, "n width"]) -> Float[Array, "n width"]:
        row = table[pivot] / table[pivot, pivot]
        return jnp.where(rows == pivot, row[None, :], table - table[:, pivot][:, None] * row[None, :])

    return jax.lax.fori_loop(0, len(table), eliminate, table)[:, len(table) :]


def _by_blocks(table: Float[Array, "n width"]) -> Float[Array, "n width-n"]:
    """The same with a block of pivots at a time, so that most of the work is in matrix products."""
    size = len(table)
    added = -size % _BLOCK
    table = jnp.pad(jnp.insert(table, np.full(added, size), 0, axis=1), ((0, added), (0, 0)))
    table = table.at[np.arange(size, size + added), np.arange(size, size + added)].set(1)

    def eliminate(number: Array, table: Float[Array, "padded width"]) -> Float[Array, "padded width"]:
        first = number * _BLOCK
        rows = jax.lax.dynamic_slice_in_dim(table, first, _BLOCK, axis=0)
        columns = jax.lax.dynamic_slice_in_dim(table, first, _BLOCK, axis=1)
        pivots = jax.lax.dynamic_slice_in_dim(rows, first, _BLOCK, axis=1)
        rows = _by_rows(jnp.concatenate([pivots, rows], axis=1))
        return jax.lax.dynamic_update_slice_in_dim(table - columns @ rows, rows, first, axis=0)

    return jax.lax.fori_loop(0, len(table) // _BLOCK, eliminate, table)[:size, len(table) :]
