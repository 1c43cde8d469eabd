"""Draws from the Laplace approximation, bent to follow the curved ridges of the real posterior."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .batches import Points, evaluate
from .problem import take
from .sobol import normal_scores
from .solution import Index, Solution

DRAWS = 511
"""With the optimum itself, this fills whole bundles of points."""
Shares = Float[np.ndarray, " regions"]

_BENDING_STEPS = 3
_STRAYING = 5.0
"""Standard errors from the ridge."""
_PROBE = {"float64": 1e-5, "float32": 3e-3}


class Sensitivity(NamedTuple):
    """The reports near the optimum, each in units of its own noise."""

    scale: Float[np.ndarray, "regions 1 days"]
    at_optimum: Float[np.ndarray, "regions 1 days"]
    slopes: Float[np.ndarray, "regions columns days"]


def draws(solution: Solution, index: Index) -> Points:
    """The optimum, and after it draws of the parameters by whichever method the fit used."""
    return draws_and_strays(solution, index, None)[0]


def draws_and_strays(solution: Solution, index: Index, sensitivity: Sensitivity | None) -> tuple[Points, Shares]:
    if solution.samples is not None:
        points, strays = solution.samples.x[index], np.zeros(len(index))
    else:
        points, strays = _bent_draws(solution, index, sensitivity or sensitivity_of(solution, index))
    return np.concatenate([solution.optimum.x[index, None], points], axis=1), strays


def sensitivity_of(solution: Solution, index: Index) -> Sensitivity:
    """By central differences, which reuse compiled code where a Jacobian would need more."""
    rows, x = take(solution.rows, index), solution.optimum.x[index, None]
    probe = _PROBE[solution.engine.precision] * np.minimum(rows.prior.width, 1)[:, :, None]
    moves = probe * np.eye(x.shape[-1])[None]
    points = np.concatenate([x, x + moves, x - moves], axis=1)
    result = evaluate(solution.engine, solution.problem, points, rows, solution.optimum.steps_per_day[index])
    scale = np.sqrt(result.information[:, :1])
    above, below = np.split(scale * result.log_expected[:, 1:], 2, axis=1)
    return Sensitivity(scale, scale * result.log_expected[:, :1], np.nan_to_num((above - below) / (2 * probe)))


def _bent_draws(solution: Solution, index: Index, sensitivity: Sensitivity) -> tuple[Points, Shares]:
    """Normal draws, each then moved until its expected reports change as the linearised model says they should.

    Where parameters trade off along a curve, a straight draw leaves the ridge and fits the data far worse than the
    posterior allows. A few Gauss-Newton steps put it back, as in randomise-then-optimise sampling. Also gives
    the share of draws for which that failed.
    """
    rows, x = take(solution.rows, index), solution.optimum.x[index, None]
    shared = solution.problem.layout.scoped("shared")
    root = square_root(solution.optimum.covariance[index], shared)
    slopes = root @ sensitivity.slopes
    wanted = np.broadcast_to(normal_scores(DRAWS, x.shape[-1], solution.seed), (len(x), DRAWS, x.shape[-1]))

    def at(scores: Points) -> Points:
        return np.clip(x + scores @ root, rows.prior.low[:, None], rows.prior.high[:, None])

    def miss(scores: Points) -> tuple[Points, Float[np.ndarray, "regions points 1"]]:
        steps = solution.optimum.steps_per_day[index]
        reports = evaluate(solution.engine, solution.problem, at(scores), rows, steps).log_expected
        unforeseen = sensitivity.scale * reports - sensitivity.at_optimum - scores @ slopes
        error = np.where(shared, 0, scores - wanted + unforeseen @ slopes.transpose(0, 2, 1))
        size = np.linalg.norm(error, axis=-1, keepdims=True)
        return np.where(np.isfinite(size), error, 0), np.where(np.isfinite(size), size, np.inf)

    scores, stride = wanted, np.ones((len(x), DRAWS, 1))
    error, size = miss(scores)
    for _ in range(_BENDING_STEPS):
        trial = scores - stride * error
        trial_error, trial_size = miss(trial)
        better = trial_size < size
        scores, error, size = (
            np.where(better, *pair) for pair in ((trial, scores), (trial_error, error), (trial_size, size))
        )
        stride = np.where(better, stride, stride / 3)
    return at(scores), np.mean(size > _STRAYING, axis=(1, 2))


def square_root(
    covariance: Float[np.ndarray, "regions columns columns"], shared: Bool[np.ndarray, " columns"]
) -> Float[np.ndarray, "regions columns columns"]:
    """`scores @ root` has this covariance, and its shared columns depend on the shared scores alone."""
    order = np.argsort(~shared, kind="stable")
    ordered = covariance[:, order][:, :, order]
    lower = np.linalg.cholesky(ordered * (1 + 1e-10 * np.eye(len(order))))
    back = np.argsort(order)
    return lower[:, back][:, :, back].transpose(0, 2, 1)
