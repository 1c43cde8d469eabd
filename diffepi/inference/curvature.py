"""What the curvature at the mode says: the covariance of the Laplace approximation, and the evidence."""

import numpy as np
from jaxtyping import Bool, Float

from diffepi.inference.descent import descend
from diffepi.inference.first_order import Optimiser
from diffepi.inference.levenberg_marquardt import State
from diffepi.inference.posterior import Pooling, Posterior, Vectors

Matrices = Float[np.ndarray, "regions columns columns"]


def covariance(posterior: Posterior, curvature: Matrices) -> Matrices:
    """Of each region's vector. In a coupled posterior, it allows for what the other regions know and do not know."""
    precision = with_flat_priors(posterior, curvature)
    if posterior.spread is None:
        # In units of the priors' widths no eigenvalue is below 1, unless rounding has made it so.
        units = posterior.prior.width[:, :, None] * posterior.prior.width[:, None, :]
        values, vectors = np.linalg.eigh(np.nan_to_num(precision * units, posinf=0, neginf=0))
        return (vectors / np.maximum(values, 1)[:, None, :]) @ vectors.mT * units
    common = posterior.common
    reduced = _split(precision, common)[1]
    precision[np.ix_(np.arange(len(posterior)), common, common)] += reduced.sum(axis=0) - reduced
    inverse = np.linalg.inv(precision)
    return (inverse + inverse.mT) / 2


def curvature_at(coupled: Posterior, x: Vectors, pooling: Pooling, optimiser: Optimiser) -> Matrices:
    """Of a coupled posterior. One step of the hot loop evaluates its start, and needs no other program."""
    point = np.concatenate([x, np.tile(pooling.mean, (len(x), 1))], axis=1)
    return descend(coupled, State.at(point[:, None]), optimiser, 1).at_x.curvature[:, 0]


def undetermined_shares(coupled: Posterior, around: Matrices) -> Float[np.ndarray, "regions pooled"]:
    """The variance that is left of each region's deviation from a pooled mean, over its variance under the prior."""
    pooled = np.flatnonzero(coupled.layout.scoped("pooled"))
    means = len(coupled.layout.columns) + np.arange(len(pooled))
    variance = around[:, pooled, pooled] + around[:, means, means] - 2 * around[:, pooled, means]
    return np.clip(variance / np.asarray(coupled.spread) ** 2, 0, 1)


def log_evidence(posterior: Posterior, mode: State) -> float:
    """Laplace's approximation to a coupled posterior's marginal likelihood, up to a constant of the priors."""
    own, reduced = _split(with_flat_priors(posterior, mode.at_x.curvature[:, 0]), posterior.common)
    log_determinant = np.linalg.slogdet(own)[1].sum() + np.linalg.slogdet(reduced.sum(axis=0))[1]
    return float(-mode.at_x.value[0, 0] - log_determinant / 2)


def with_flat_priors(posterior: Posterior, curvature: Matrices) -> Matrices:
    """A flat prior counts as a normal one of the same variance, which keeps every interval finite."""
    prior = posterior.prior
    as_normal = posterior.with_prior(precision=np.where(prior.precision > 0, prior.precision, prior.width**-2.0))
    return curvature + (as_normal.gaussian.precision - posterior.gaussian.precision)


def _split(
    precision: Matrices, common: Bool[np.ndarray, " columns"]
) -> tuple[Float[np.ndarray, "regions own own"], Float[np.ndarray, "regions common common"]]:
    """Each region's precision of its own columns, and of the common ones once its own are integrated out."""
    own = precision[:, ~common][:, :, ~common]
    coupling = precision[:, ~common][:, :, common]
    return own, precision[:, common][:, :, common] - coupling.mT @ np.linalg.solve(own, coupling)
