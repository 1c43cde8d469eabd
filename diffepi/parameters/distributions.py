"""Priors other than the normal ones, as published models use them.

A parameter with such a prior is searched and sampled by its *normal score*: the z whose standard normal probability is
the parameter's own under the prior. Whatever the distribution, the optimiser and the sampler then see a normal prior.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, Literal

import numpy as np
from jaxtyping import Float

from diffepi.errors import InputError

MOST_SCORE = 8.0
SCORES = np.linspace(-MOST_SCORE, MOST_SCORE, 2049)
"""Those at which quantiles are tabulated."""


@dataclasses.dataclass(frozen=True)
class Distribution(abc.ABC):
    """On the numbers above `lowest`, or between 0 and 1."""

    scale: ClassVar[Literal["log", "logit"]] = "log"

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not (isinstance(value, int | float) and math.isfinite(value) and (value > 0 or name == "lowest")):
                raise InputError(f"{self!r}: give a positive number for {name}.")

    @property
    def has_mode(self) -> bool:
        """False if the density is infinite at an edge."""
        return True

    @abc.abstractmethod
    def _frozen(self, stats: Any) -> Any:
        """SciPy's distribution of the distance from the lowest value."""

    def table(self, bounds: tuple[float, float] = (-math.inf, math.inf)) -> Float[np.ndarray, " scores"]:
        """The quantile of each of `SCORES` within the bounds, less the lowest value, on the log or logit scale."""
        return _table(self, bounds)


@functools.cache
def _table(distribution: Distribution, bounds: tuple[float, float]) -> Float[np.ndarray, " scores"]:
    import scipy.stats

    frozen = distribution._frozen(scipy.stats)
    low, high = np.subtract(bounds, lowest_of(distribution))
    inside = frozen.sf(low) - frozen.sf(high)
    if not inside > 0:
        raise InputError(f"{distribution!r} gives no chance to values within {bounds}. Widen the bounds.")
    # Each tail is counted from its own end, where the other would round to 1.
    lower = frozen.ppf(frozen.cdf(low) + inside * scipy.special.ndtr(SCORES))
    upper = frozen.isf(frozen.sf(high) + inside * scipy.special.ndtr(-SCORES))
    quantiles = np.maximum(np.where(SCORES < 0, lower, upper), 1e-300)
    return np.log(quantiles) if distribution.scale == "log" else scipy.special.logit(np.minimum(quantiles, 1 - 1e-15))


def lowest_of(distribution: Distribution | None) -> float:
    return getattr(distribution, "lowest", 0.0)


@dataclasses.dataclass(frozen=True)
class GammaPrior(Distribution):
    """A gamma prior, whose mean is `lowest` + `shape` / `rate`.

    Args:
        shape: Below 1, the density is infinite at `lowest`, and only NUTS can fit it.
        rate: One over the scale; by default 1.
        lowest: Where the distribution starts; by default 0.

    Examples:
        >>> de.Free(0.3, prior=de.GammaPrior(2, 5))
        Free(0.3, prior=GammaPrior(shape=2, rate=5, lowest=0.0))
    """

    shape: float
    rate: float = 1.0
    lowest: float = 0.0

    @property
    def has_mode(self) -> bool:
        return self.shape >= 1

    def _frozen(self, stats: Any) -> Any:
        return stats.gamma(self.shape, scale=1 / self.rate)


@dataclasses.dataclass(frozen=True)
class ExponentialPrior(Distribution):
    """An exponential prior.

    Args:
        rate: One over the mean; by default 1.

    Examples:
        >>> de.Free(0.3, prior=de.ExponentialPrior(3))
        Free(0.3, prior=ExponentialPrior(rate=3))
    """

    rate: float = 1.0

    def _frozen(self, stats: Any) -> Any:
        return stats.expon(scale=1 / self.rate)


@dataclasses.dataclass(frozen=True)
class HalfNormalPrior(Distribution):
    """A prior on the size of a normal number with mean 0.

    Args:
        sd: The standard deviation of that normal; by default 1.

    Examples:
        >>> de.Free(0.3, prior=de.HalfNormalPrior(0.5))
        Free(0.3, prior=HalfNormalPrior(sd=0.5))
    """

    sd: float = 1.0

    def _frozen(self, stats: Any) -> Any:
        return stats.halfnorm(scale=self.sd)


@dataclasses.dataclass(frozen=True)
class BetaPrior(Distribution):
    """A beta prior on a share, whose mean is `a` / (`a` + `b`).

    Args:
        a: The first shape, as if so many successes had been seen.
        b: The second, as if so many failures had.

    Examples:
        >>> de.Free(0.3, prior=de.BetaPrior(3, 7))
        Free(0.3, prior=BetaPrior(a=3, b=7))
    """

    scale = "logit"

    a: float
    b: float

    @property
    def has_mode(self) -> bool:
        return min(self.a, self.b) >= 1

    def _frozen(self, stats: Any) -> Any:
        return stats.beta(self.a, self.b)
