"""Running a model, or a bare delay equation, for users: eagerly in float64, or traced as their program likes."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import ArrayLike, Bool, PyTree

from diffepi.errors import InputError
from diffepi.models.free import is_traced
from diffepi.models.kernels import as_kernel
from diffepi.models.memory import MOST_DAYS
from diffepi.models.model import Model, Trajectory
from diffepi.models.parameters import check_ranges, range_faults, resolve, slots
from diffepi.models.region import NEVER, Region
from diffepi.solve.delay import DelayedFunction, solve_delayed
from diffepi.solve.stepping import Scalar, Stepping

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
    days, steps_per_day = _count("days", days, 0), _count("steps_per_day", steps_per_day, 1)
    model, region = _settle(model, days, population, lockdown, covariates)
    traced = is_traced((model, region))
    with _precision(traced):
        trajectory = _finite(_run(model, region, days, Stepping(steps_per_day, forward_only=not traced)))
    if model.depletes and not traced:
        _check_people(trajectory, region)
    return trajectory


def reproduction_numbers(
    model: Model,
    days: int = 0,
    *,
    lockdown: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
) -> dict[str, Any]:
    """`r_before` and `r_after` of a run of `days` days, with their parts. Differentiable, like `simulate`."""
    model, region = _settle(model, _count("days", days, 0), None, lockdown, covariates)
    if is_traced((model, region)):
        return _quantities(model, region)
    with _precision(traced=False):
        values = {name: float(value) for name, value in _quantities(model, region).items()}
    if not np.isfinite(values["r_before"]):
        raise InputError("R0 is not finite. Give each infected compartment a way out, at a positive rate.")
    return values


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
    days, memory = _count("days", days, 0), _count("memory", memory, 1)
    stepping = Stepping(_count("steps_per_day", steps_per_day, 1))
    kernels = {name: as_kernel(kernel) for name, kernel in (kernels or {}).items()}
    check_ranges(kernels)
    lags = {name: kernel.lag() for name, kernel in resolve(kernels, NEVER).items()}
    return _finite(solve_delayed(field, past, days, memory, stepping, lags, lambda t, y, _: y))


_run = eqx.filter_jit(lambda model, region, days, stepping: model.run(region, days, stepping))
_quantities = eqx.filter_jit(lambda model, region: model.quantities(region))


def _settle(
    model: Model, days: int, population: Any, lockdown: Any, covariates: Mapping[str, Any] | None
) -> tuple[Model, Region]:
    """The model with plain arrays for parameters, checked, and the region to run it in."""

    region = Region(
        population=_fact("population", model.default_population if population is None else population, 0),
        lockdown=_fact("lockdown", NEVER if lockdown is None else lockdown, 0),
        last_day=np.asarray(days, dtype=float),
        weekday=np.zeros(()),
        covariates={name: _fact(name, series, 1).reshape(-1) for name, series in (covariates or {}).items()},
    )
    if not is_traced(region.population) and np.less_equal(region.population, 0):
        raise InputError(f"'population' cannot be {region.population}. Give a positive number.")

    check_ranges(model)
    # A simulation has no data to learn units from: covariates are read as they are, with 1 as normal.
    outline = Region.outline(days)
    model = resolve(model.prepared(outline), region.lockdown)
    known_model, known_region = jax.tree.map(
        lambda leaf: np.full(leaf.shape, np.nan) if is_traced(leaf) else leaf, (model, region)
    )
    known_model.check()
    _check_seed(known_model, known_region)
    return _guarded(model, range_faults(model) | model.faults()), region


def _fact(name: str, value: Any, most_axes: int) -> Any:
    try:
        array = jnp.asarray(value, dtype=float) if is_traced(value) else np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or array.ndim > most_axes or not array.size:
        raise InputError(f"'{name}' cannot be {value!r}. Give a number{', or a list of them' * most_axes}.")
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"'{name}' has a missing or infinite value. Give finite numbers.")
    return array


def _guarded(model: Model, faults: dict[str, Bool[ArrayLike, ""]]) -> Model:
    """The model, which raises the first of the traced `faults` that applies once their values are known."""
    faults = {message: applies for message, applies in faults.items() if is_traced(applies)}
    if not faults:
        return model
    flags = jnp.array(list(faults.values()))
    return eqx.branched_error_if(model, flags.any(), flags.argmax(), list(faults))


def _check_seed(model: Model, region: Region) -> None:
    seeded = sum(np.sum(slot.value) for name, slot in slots(model).items() if name.startswith("initial_"))
    if model.depletes and np.greater(seeded, region.population):
        raise InputError(
            f"The run starts with {seeded:g} infected people in a population of {region.population:g}. "
            "Lower initial_infectious, or raise the population."
        )


def _check_people(trajectory: Trajectory, region: Region) -> None:
    """A step that is too long for a rate can give nonsense that is still finite."""
    for name, people in zip(trajectory.names, map(np.asarray, trajectory.compartments), strict=True):
        if people.min() < -1e-3 * people.max() - 1e-9 * np.asarray(region.population):
            raise InputError(
                f"The compartment {name} falls to {people.min():.4g}. If a rate is very high, lower it or raise "
                "`steps_per_day`; if the run starts with most people infected, lower initial_infectious."
            )


def _count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= MOST_DAYS:
        raise InputError(f"{name} cannot be {value!r}. Give a whole number from {least} to {MOST_DAYS:,}.")
    return int(value)


@contextlib.contextmanager
def _precision(traced: bool) -> Iterator[None]:
    if traced:
        yield
        return
    # A call with plain arguments gives plain results, even from inside a function that is being traced.
    with jax.enable_x64(True), eval_context():
        yield


def _finite(result: PyTree) -> PyTree:
    if is_traced(result):
        spoilt = sum(jnp.sum(~jnp.isfinite(leaf)) for leaf in jax.tree.leaves(result)) > 0
        return eqx.error_if(result, spoilt, _OUT_OF_REACH)
    result = jax.tree.map(np.asarray, result)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise InputError(_OUT_OF_REACH)
    return result
