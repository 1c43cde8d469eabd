"""The weekly rhythm of reports."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffepi.errors import InputError
from diffepi.models.region import Region
from diffepi.parameters.free import Free, Parameter, signed
from diffepi.parameters.parts import Part


class Weekday(Part):
    """Reports are higher on some days of the week.

    Args:
        effects: Seven logarithms, Monday first, whose factors are scaled to average 1; by default fitted, with an sd of
            0.3.

    Examples:
        >>> de.SIR(weekday=de.Weekday()).free_values()["weekday_effects"].shape
        (7,)
    """

    effects: Parameter = signed(Free(np.zeros(7), sd=0.3), axes=1, role="reporting")

    def __call__(self, region: Region, days: int) -> Float[Array, " {days}+1"]:
        if np.shape(self.effects) not in ((), (7,)):
            raise InputError(f"'weekday_effects' has {np.size(self.effects)} values. Give 7, Monday first.")
        weekdays = (jnp.asarray(region.weekday).astype(jnp.int32) + jnp.arange(days + 1, dtype=jnp.int32)) % 7
        return 7 * jax.nn.softmax(self.effects + jnp.zeros(7))[weekdays]
