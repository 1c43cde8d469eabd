"""The mode of each region's posterior from generic starts, by successive halving."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from diffepi.inference.descent import best, descend
from diffepi.inference.first_order import Optimiser
from diffepi.inference.levenberg_marquardt import State
from diffepi.inference.long_walks import follow_data
from diffepi.inference.mismatch import mismatch
from diffepi.inference.posterior import Points, Posterior
from diffepi.inference.refinement import Optimum, refine
from diffepi.inference.sobol import sobol
from diffepi.models.transmission.walks import free_walks
from diffepi.parameters.names import free_slots
from diffepi.parameters.parts import put, take

_WARM_STEPS = 12
_ROUNDS = (20, 20, 40)
"""Steps before each halving of the starts."""
_LEAST_FINALISTS = 2
_FAR_OFF = 2.0
"""The factor by which a fitted total must miss for the region to be searched again."""
_WIDER = 4.0


@dataclasses.dataclass(frozen=True)
class Search:
    """How hard to look, and with what."""

    optimiser: Optimiser
    exploring_steps: int
    starts: int
    seed: int
    reach: float = 1.0
    """How widely the starts are spread, in units of the priors."""


def default_starts(tree: object) -> int:
    """More for parameters that no prior guides, and for dates, since those make local minima."""
    scalars = [slot.value for slot in free_slots(tree).values() if np.ndim(slot.value.value) == 0]
    unguided = sum(free.spread is None or free.origin == "lockdown" for free in scalars)
    return int(np.clip(len(scalars) + 4 * unguided, 4, 64))


def find_modes(search: Search, posterior: Posterior, progress: Callable[[float], None]) -> Optimum:
    """Priors that suit another disease can put every start in one false minimum, so a bad miss is searched again."""
    found = refine(posterior, find_finalists(search, posterior, progress), search.optimiser)
    lost = np.flatnonzero(_is_far_off(posterior, found))
    if not lost.size:
        return found
    posterior = posterior.take(lost)
    again = refine(posterior, find_finalists(dataclasses.replace(search, reach=_WIDER), posterior), search.optimiser)
    better = _log_density(posterior, again) > _log_density(posterior, take(found, lost))
    return put(found, lost[better], take(again, better))


def find_finalists(search: Search, posterior: Posterior, progress: Callable[[float], None] = lambda _: None) -> State:
    """Descend from every start, dropping the worse half at intervals."""
    if posterior.has_long_walk and free_walks(posterior.model.transmission):
        return follow_data(posterior, _starting_points(search, posterior)[:, :1], search.optimiser)
    state = State.at(_starting_points(search, posterior))
    state = descend(
        posterior, state, search.optimiser, _WARM_STEPS, exploring_steps=search.exploring_steps, warming=True
    )
    state = State.at(state.x)
    for number, steps in enumerate(_ROUNDS):
        progress((number + 1) / (len(_ROUNDS) + 2))
        state = descend(posterior, state, search.optimiser, steps)
        state = best(state, max(state.x.shape[1] // 2, _LEAST_FINALISTS))
    return descend(posterior, state, search.optimiser)


def _starting_points(search: Search, posterior: Posterior) -> Points:
    """The prior's centre, then Sobol points of it. They are the same points for a region in any batch."""
    scalar = posterior.layout.where(lambda entry: not entry.shape)
    levels = np.full((search.starts, len(scalar)), 0.5)
    levels[:, scalar] = sobol(search.starts, int(scalar.sum()), search.seed)
    varied = scalar[None, :] & (np.arange(search.starts) > 0)[:, None]
    return np.where(varied[None], posterior.prior.quantiles(levels, search.reach), posterior.prior.start[:, None, :])


def _is_far_off(posterior: Posterior, optimum: Optimum) -> Bool[np.ndarray, " regions"]:
    reports = posterior.rows.reports
    at_mode = posterior.solved_as(optimum).evaluate(optimum.x[:, None])
    with np.errstate(over="ignore"):
        fitted = np.where(reports.counted, np.exp(at_mode.log_expected[:, 0]), 0)
    expected = fitted.sum(axis=(1, 2))
    observed = np.sum(reports.observed, axis=(1, 2), where=reports.counted)
    is_far_off = ~((expected < _FAR_OFF * observed) & (observed < _FAR_OFF * expected))
    # A walk can take any shape from one start, and running totals hide theirs.
    if not (free_walks(posterior.model.transmission) or posterior.loss.cumulative):
        for region in np.flatnonzero(~is_far_off):
            by_series = map(mismatch, np.asarray(reports.observed[region], float), fitted[region])
            is_far_off[region] = any(found.poor for found in by_series)
    return is_far_off


def _log_density(posterior: Posterior, optimum: Optimum) -> Float[np.ndarray, " regions"]:
    usable = optimum.confirmed & np.isfinite(optimum.loss)
    return np.where(usable, posterior.log_prior(optimum.x[:, None])[:, 0] - optimum.negative_log_likelihood, -np.inf)
