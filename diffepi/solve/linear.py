"""Small linear systems, by the thousand."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def solve_linear(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Gauss-Jordan elimination without pivoting, so only for positive definite or diagonally dominant matrices.

    `jnp.linalg` is avoided in batched code: its LAPACK calls wait on the CPU thread pool that runs them, and hang
    for good once every thread of the pool is inside one (jaxlib 0.10).
    """
    size = len(matrix)
    if not size:
        return right
    rows = jnp.arange(size)[:, None]

    def eliminate(pivot: Array, table: Float[Array, "n width"]) -> Float[Array, "n width"]:
        row = table[pivot] / table[pivot, pivot]
        return jnp.where(rows == pivot, row[None, :], table - table[:, pivot][:, None] * row[None, :])

    table = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:].reshape(right.shape)
