"""What every model offers. Fitting, intervals, counterfactuals and forecasts use nothing else."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from ..solve.stepping import Scalar, Stepping
from .curves import Curve, SmoothRamp
from .free import Free, Parameter, signed
from .parameters import Part, free_slots, resolve, slots, with_fields, with_values
from .region import NEVER, Now, Region

SEED = Free(200.0, log_sd=2.5, bounds=(1e-6, "population"))


class Trajectory(eqx.Module):
    """A run from day 0 on. `trajectory["I"]` is a compartment; with strata, it has a column for each."""

    names: tuple[str, ...] = eqx.field(static=True)
    compartments: tuple[Float[Array, "days ..."], ...]
    cases: Float[Array, " days"]
    """Expected new cases in the day that ends at each time, over all strata. 0 on day 0."""

    def __getitem__(self, name: str) -> Float[Array, "days ..."]:
        return dict(zip(self.names, self.compartments, strict=True))[name]


class Weekday(Part):
    """Reports are higher on some days of the week. `effects` are logarithms, Monday first."""

    effects: Parameter = signed(Free(np.zeros(7), sd=0.3))

    def __call__(self, region: Region, days: int) -> Float[Array, " days+1"]:
        weekdays = (jnp.asarray(region.weekday).astype(jnp.int32) + jnp.arange(days + 1, dtype=jnp.int32)) % 7
        return 7 * jax.nn.softmax(jnp.asarray(self.effects))[weekdays]


class Model(Part):
    """An epidemic model. Subclass `CompartmentModel` or `DelayModel` to write one."""

    prefixed = False
    default_loss: ClassVar[str] = "negative-binomial"
    default_population: ClassVar[float] = 1e6
    requires: ClassVar[tuple[str, ...]] = ()
    """Which of "population" and "lockdown" a region must have."""
    depletes: ClassVar[bool] = True
    """Whether the epidemic uses up a population."""
    refines_freely: ClassVar[bool] = True
    """Whether the number of steps a day may be traced."""
    caveat: ClassVar[str] = ""
    """A warning that goes with every fit."""

    transmission: Curve = SmoothRamp()
    weekday: Weekday | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def solve(self, region: Region, days: int, stepping: Stepping) -> Trajectory: ...

    @abc.abstractmethod
    def reproduction(self, now: Now) -> Scalar:
        """The reproduction number in a fully susceptible population, were things to stay as they are now."""

    def details(self, now: Now) -> dict[str, Scalar]:
        """More numbers to report before and after the lockdown."""
        return {}

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariates that it reads."""
        return self.transmission.covariates

    def prepared(self, regions: Region) -> Self:
        """The model with whatever depends on the data settled. `regions` holds NumPy arrays, a row a region."""
        return with_fields(self, transmission=self.transmission.prepared(regions))

    def check(self) -> None:
        """Raise an `InputError` if the values, all of them concrete, contradict each other."""
        self.transmission.check()

    def run(self, region: Region, days: int, stepping: Stepping) -> Trajectory:
        trajectory = self.solve(region, days, stepping)
        if self.weekday is None:
            return trajectory
        return with_fields(trajectory, cases=trajectory.cases * self.weekday(region, days))

    def quantities(self, region: Region) -> dict[str, Scalar]:
        """`r_before`, `r_after`, their ratio, and the same two values of each detail."""

        def at(t: Scalar) -> dict[str, Scalar]:
            return {"r": self.reproduction(region.at(t))} | self.details(region.at(t))

        values = jax.vmap(jax.vmap(at))(jnp.stack(self.transmission.periods(region)))
        means = {
            f"{name}_{period}": value[index].mean()
            for name, value in values.items()
            for index, period in enumerate(("before", "after"))
        }
        return means | {"r_ratio": means["r_after"] / means["r_before"]}

    def set(self, **values: Any) -> Self:
        """A copy with parameters, or whole parts, replaced by name. A number fixes one; `Free(...)` frees it."""
        fields = {field.name: field for field in dataclasses.fields(self)}
        parts = {name: values.pop(name) for name in list(values) if name in fields and name not in slots(self)}
        for name, value in parts.items():
            convert = fields[name].metadata.get("converter", lambda value: value)
            parts[name] = convert(value)
        model = with_fields(self, **parts)
        Model.__check_init__(model)
        return with_values(model, values)

    def free_values(self, lockdown: float = NEVER) -> dict[str, Float[np.ndarray, "..."]]:
        """The free parameters' starting values, ready for `set` and for an optimiser of your own."""
        resolved = slots(resolve(self, lockdown))
        return {name: resolved[name].value for name in free_slots(self)}

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            kinds = [kind for kind in getattr(field.type, "__args__", [field.type]) if isinstance(kind, type)]
            value = getattr(self, field.name)
            if any(issubclass(kind, Part | int) for kind in kinds) and not isinstance(value, tuple(kinds)):
                raise InputError(f"'{field.name}' cannot be {value!r}. Give a {kinds[0].__name__}.")
