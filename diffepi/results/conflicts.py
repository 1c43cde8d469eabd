"""Where the data have pulled an estimate far from its prior."""

import numpy as np
from jaxtyping import Bool

from diffepi.inference.engine import Index
from diffepi.inference.likelihood import columns_of_losses
from diffepi.models.observation.defaults import anchors
from diffepi.models.region import YEAR
from diffepi.parameters.names import free_slots
from diffepi.results.solution import Solution

_SURPRISING = 3.0
"""Standard deviations of the prior from its centre."""


def far_from_prior(solution: Solution, index: Index) -> Bool[np.ndarray, "regions columns"]:
    """Only for single numbers that describe the disease or the lockdown, and not the noise or the start."""
    prior = solution.alone(index).prior
    telling = solution.layout.where(lambda entry: not entry.shape and entry.role != "seed")
    telling[list(columns_of_losses(solution.model, solution.loss, solution.layout))] = False
    distance = np.abs(solution.optimum.x[index] - prior.centre) * np.sqrt(prior.precision)
    return telling[None, :] & (distance > _SURPRISING)


def has_lost_anchor(solution: Solution, index: Index) -> Bool[np.ndarray, " regions"]:
    """Whether, over more than a year, every fraction that anchors the infections has strayed far from its prior.

    Fatality ratios fall and people are infected again, so a model without either pushes its attack rate towards 100%.
    """
    fractions = [(solution.model.observed_series or {})[name].fraction for name in anchors(solution.model)]
    free = [name for name, slot in free_slots(solution.model).items() if any(slot.value is x for x in fractions)]
    is_long = np.asarray(solution.observations.regions.last_day)[index] > YEAR
    if not fractions or len(free) < len(fractions) or not is_long.any():
        return np.zeros(len(index), bool)
    of_anchors = solution.layout.where(lambda entry: entry.name in free)
    return is_long & far_from_prior(solution, index)[:, of_anchors].all(axis=1)
