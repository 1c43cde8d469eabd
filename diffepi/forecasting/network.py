"""A small network that gives quantiles of growth, and its training under the pinball loss."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32
from scipy.special import ndtri

from diffepi.compiled import programs
from diffepi.forecasting.examples import Examples
from diffepi.forecasting.scores import QUANTILES

_LEVELS = np.array([0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975])
"""The quantiles that it learns. The others follow by straight lines against the normal's."""
_WIDTH = 48
_STEPS = 800
_BATCH = 256
_LEARNING_RATE = 6e-3
_WEIGHT_DECAY = 0.5


class GrowthNetwork(eqx.Module):
    """Two hidden layers, beside a linear path that carries a trend beyond the range of the examples."""

    hidden: eqx.nn.MLP
    trend: eqx.nn.Linear

    def __init__(self, course: int, calendar: int, weeks: int, key: PRNGKeyArray) -> None:
        hidden_key, trend_key = jax.random.split(key)
        outputs = weeks * len(_LEVELS)
        self.hidden = eqx.nn.MLP(course + calendar, outputs, _WIDTH, 2, dtype=jnp.float32, key=hidden_key)
        self.trend = eqx.nn.Linear(course, weeks, dtype=jnp.float32, key=trend_key)

    def __call__(
        self, course: Float[Array, " inputs"], calendar: Float[Array, " calendar"]
    ) -> Float[Array, "weeks levels"]:
        outputs = self.hidden(jnp.concatenate([course, calendar])).reshape(-1, len(_LEVELS))
        median = outputs[:, 0] + 0.3 * self.trend(course)
        # Positive gaps, added up outwards from the median, keep the quantiles in order.
        gaps = 0.3 * jax.nn.squareplus(outputs[:, 1:] - 1, 1)
        offsets = median[:, None] + gaps @ _outward_sums()
        return offsets * _horizon_scale(len(outputs))[:, None]


def predict_growth(
    training: Examples, now: Examples, with_calendar: bool, seed: int
) -> Float[np.ndarray, "regions weeks quantiles"]:
    """Train one network, and give its `QUANTILES` of log growth for the examples of `now`."""
    training, now = (_as_arrays(examples, with_calendar) for examples in (training, now))
    learned = programs.call(_train_and_predict, training, now, np.uint32(seed))
    return np.asarray(learned, float) @ _to_all_quantiles()


def _as_arrays(examples: Examples, with_calendar: bool) -> Examples:
    kept = examples if with_calendar else examples._replace(calendar=examples.calendar[:, :0])
    return Examples(*(np.asarray(values, np.float32) for values in kept))


def _train_and_predict(
    training: Examples, now: Examples, seed: UInt32[Array, ""]
) -> Float[Array, "regions weeks levels"]:
    import optax

    start_key, batch_key = jax.random.split(jax.random.key(seed))
    course, calendar, growth = map(jnp.asarray, training)
    network = GrowthNetwork(course.shape[1], calendar.shape[1], growth.shape[1], start_key)
    weights, structure = eqx.partition(network, eqx.is_array)
    optimiser = optax.adamw(optax.cosine_onecycle_schedule(_STEPS, _LEARNING_RATE, 0.1), weight_decay=_WEIGHT_DECAY)

    def loss(weights: GrowthNetwork, batch: Int[Array, " batch"]) -> Float[Array, ""]:
        predicted = jax.vmap(eqx.combine(weights, structure))(course[batch], calendar[batch])
        return _pinball_loss(predicted, growth[batch])

    def step(state: tuple, batch: Int[Array, " batch"]) -> tuple[tuple, None]:
        weights, moments = state
        updates, moments = optimiser.update(jax.grad(loss)(weights, batch), moments, weights)
        return (eqx.apply_updates(weights, updates), moments), None

    batches = jax.random.randint(batch_key, (_STEPS, _BATCH), 0, len(course))
    (weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), batches)  # pyright: ignore[reportArgumentType]
    return jax.vmap(eqx.combine(weights, structure))(now.course, now.calendar)


def _pinball_loss(
    predicted: Float[Array, "batch weeks levels"], growth: Float[Array, "batch weeks"]
) -> Float[Array, ""]:
    levels = _LEVELS.astype(np.float32)[None, None]
    error = jnp.nan_to_num(growth)[..., None] - predicted
    weights = jnp.isfinite(growth) / _horizon_scale(growth.shape[1])[None]
    return jnp.mean(weights[..., None] * error * (levels - (error < 0)))


def _horizon_scale(weeks: int) -> Float[np.ndarray, " weeks"]:
    """Roughly how far log counts move in so many weeks."""
    return (0.4 * np.arange(1, weeks + 1) ** 0.7).astype(np.float32)


def _outward_sums() -> Float[np.ndarray, "gaps levels"]:
    gap, level = np.indices((len(_LEVELS) - 1, len(_LEVELS)))
    return (gap < level).astype(np.float32) - (gap < len(_LEVELS) // 2)


def _to_all_quantiles() -> Float[np.ndarray, "levels quantiles"]:
    known = ndtri(_LEVELS)
    wanted = ndtri(QUANTILES)
    left = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    share = (wanted - known[left]) / np.diff(known)[left]
    identity = np.eye(len(known))
    return identity[:, left] * (1 - share) + identity[:, left + 1] * share
