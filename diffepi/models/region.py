"""What a model is told about the place and the moment that it is run for."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffepi.errors import InputError, suggest
from diffepi.solve.stepping import Scalar

NEVER = 1e6
"""A day that no run reaches."""


class Region(eqx.Module):
    """The facts of one region. Days count from its own day 0."""

    population: Float[ArrayLike, "..."]
    lockdown: Float[ArrayLike, "..."]
    """`NEVER` where there is no date."""
    last_day: Float[ArrayLike, "..."]
    """The last day with data."""
    weekday: Float[ArrayLike, "..."]
    """Of day 0; Monday is 0."""
    covariates: dict[str, Float[ArrayLike, "... days"]]

    @staticmethod
    def outline(days: int) -> "Region":
        """One row with nothing but a length, to prepare a model where no data may shape it."""
        return Region(np.ones(1), np.zeros(1), np.array([float(days)]), np.zeros(1), {})

    def at(self, t: ArrayLike) -> "Now":
        t = jnp.asarray(t, dtype=float)
        return Now(t, jnp.floor(t), self)

    def series(self, name: str) -> Float[Array, " days"]:
        if name not in self.covariates:
            raise InputError(
                f"The model needs the covariate '{name}'. Give it to `simulate`; for a fit, the class that reads it "
                f"must also say `covariates = ('{name}',)`. " + suggest(name, self.covariates) * bool(self.covariates)
            )
        return jnp.asarray(self.covariates[name])


class Now(eqx.Module):
    """A moment in a region: what a transmission curve or a flow may depend on."""

    t: Scalar
    day: Scalar
    """The whole day being crossed. Switch on this, not on `t`, to keep the solver's accuracy."""
    region: Region

    @property
    def population(self) -> Float[Array, "..."]:
        return jnp.asarray(self.region.population)

    def covariate(self, name: str) -> Scalar:
        """Linear between days, and constant beyond the series' ends."""
        series = self.region.series(name)
        t = jnp.clip(self.t, 0, len(series) - 1)
        index = jnp.floor(t).astype(jnp.int32)
        return series[index] + (t - index) * (series[jnp.minimum(index + 1, len(series) - 1)] - series[index])

    def since(self, day: ArrayLike) -> Scalar:
        """0 before `day` and 1 from it on. A fractional day blends the two, which gives it a gradient."""
        return jnp.clip(self.day + 1 - day, 0, 1)
