"""Running a model, or a bare delay equation, for users: eagerly in float64, or traced as their program likes."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..errors import InputError
from ..solve.delay import DelayedFunction, solve_delayed
from ..solve.stepping import Scalar, Stepping
from .kernels import as_kernel
from .model import Model, Trajectory
from .parameters import check_ranges, is_traced, resolve, slots
from .region import NEVER, Region

MOST_DAYS = 100_000
_OUT_OF_REACH = (
    "The solution is not finite. If a delay is negative or longer than `memory`, correct it or raise `memory`; if "
    "a rate is very high, raise `steps_per_day`."
)


def simulate(
    model: Model,
    days: int,
    *,
    population: ArrayLike | None = None,
    lockdown: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    steps_per_day: int = 8,
) -> Trajectory:
    """Run a model from day 0, a Monday, to day `days`. Free parameters take their `value`.

    `lockdown` is a day; without it, whatever is timed from the lockdown never happens. Each covariate is a number, or
    a value a day. `jax.jit`, `vmap`, `grad` and `jvp` work through this, in your program's precision; a plain call
    computes in float64 and returns NumPy arrays.
    """
    _check_counts(days=(days, 0), steps_per_day=(steps_per_day, 1))
    model, region = _settle(model, days, population, lockdown, covariates)
    traced = is_traced((model, region))
    with _precision(traced):
        trajectory = _run(model, region, days, Stepping(steps_per_day, forward_only=not traced))
        return _finite(trajectory)


def reproduction_numbers(
    model: Model,
    days: int = 0,
    *,
    lockdown: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
) -> dict[str, Any]:
    """`r_before` and `r_after` of a run of `days` days, with their parts. Differentiable, like `simulate`."""
    model, region = _settle(model, days, None, lockdown, covariates)
    with _precision(is_traced((model, region))):
        values = _quantities(model, region)
        return values if is_traced(values) else {name: float(value) for name, value in values.items()}


def solve_delay_equation(
    field: DelayedFunction,
    past: Callable[[Scalar], PyTree],
    days: int,
    *,
    memory: int,
    kernels: Mapping[str, Any] | None = None,
    steps_per_day: int = 8,
) -> PyTree:
    """Solve `y' = field(t, y, history)` from `y(t) = past(t)` for t <= 0, and return `y` at t = 0, 1, ..., `days`.

    The field reads `history(t - delay)` for any delay from 0 to `memory`, and `history.average(name)` for one of
    the `kernels`. The state is any tree of arrays. It computes in your program's precision.
    """
    _check_counts(days=(days, 0), memory=(memory, 1), steps_per_day=(steps_per_day, 1))
    lags = {name: resolve(as_kernel(kernel), NEVER).lag() for name, kernel in (kernels or {}).items()}
    return _finite(solve_delayed(field, past, days, memory, Stepping(steps_per_day), lags, lambda t, y, _: y))


_run = eqx.filter_jit(lambda model, region, days, stepping: model.run(region, days, stepping))
_quantities = eqx.filter_jit(lambda model, region: model.quantities(region))


def _settle(
    model: Model, days: int, population: Any, lockdown: Any, covariates: Mapping[str, Any] | None
) -> tuple[Model, Region]:
    """The model with plain arrays for parameters, checked, and the region to run it in."""

    def array(value: Any) -> Any:
        return jnp.asarray(value, dtype=float) if is_traced(value) else np.asarray(value, dtype=float)

    region = Region(
        population=array(model.default_population if population is None else population),
        lockdown=array(NEVER if lockdown is None else lockdown),
        last_day=array(days),
        weekday=array(0),
        covariates={name: array(series).reshape(-1) for name, series in (covariates or {}).items()},
    )
    for name, values in {
        "population": region.population,
        "lockdown": region.lockdown,
        **region.covariates,
    }.items():
        if not is_traced(values) and not (np.size(values) and np.isfinite(values).all()):
            raise InputError(f"'{name}' has a missing or infinite value. Give finite numbers.")
    if not is_traced(region.population) and np.any(np.asarray(region.population) <= 0):
        raise InputError(f"'population' cannot be {region.population}. Give a positive number.")

    check_ranges(model)
    # A simulation has no data to learn units from: covariates are read as they are, with 1 as normal.
    outline = Region(np.ones(1), np.zeros(1), np.array([float(days)]), np.zeros(1), {})
    model = resolve(model.prepared(outline), region.lockdown)
    if not is_traced((model, region)):
        model.check()
        _check_seed(model, region)
    return model, region


def _check_seed(model: Model, region: Region) -> None:
    seeded = sum(np.sum(slot.value) for name, slot in slots(model).items() if name.startswith("initial_"))
    if model.depletes and seeded > region.population:
        raise InputError(
            f"The run starts with {seeded:g} infected people in a population of {region.population:g}. "
            "Lower initial_infectious, or raise the population."
        )


def _check_counts(**counts: tuple[Any, int]) -> None:
    for name, (value, least) in counts.items():
        if not isinstance(value, int | np.integer) or not least <= value <= MOST_DAYS:
            raise InputError(f"{name} cannot be {value!r}. Give a whole number from {least} to {MOST_DAYS:,}.")


@contextlib.contextmanager
def _precision(traced: bool) -> Iterator[None]:
    with contextlib.nullcontext() if traced else jax.enable_x64(True):
        yield


def _finite(result: PyTree) -> PyTree:
    if is_traced(result):
        spoilt = sum(jnp.sum(~jnp.isfinite(leaf)) for leaf in jax.tree.leaves(result)) > 0
        return eqx.error_if(result, spoilt, _OUT_OF_REACH)
    result = jax.tree.map(np.asarray, result)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise InputError(_OUT_OF_REACH)
    return result
