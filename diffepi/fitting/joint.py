"""Fits in which regions share parameters, pool them, or train one network."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..models.parameters import with_fields
from .batches import evaluate
from .descent import STEPS_A_CALL, Plan, Walk, has_stalled
from .joint_descent import JointLanes, advance_jointly, common_columns
from .layout import Layout, Prior
from .problem import Problem, Row, put, take
from .search import (
    FINISHING_STEPS,
    MOST_STEPS_A_DAY,
    Optimum,
    Search,
    agrees,
    best,
    find_finalists,
    flat_precision,
    polish,
)

TRAINING_STEPS = 200
_HELD_OUT_SHARE = 0.15
_POOLING_ROUNDS, _POOLING_CHANGE = 12, 0.03

Vectors = Float[np.ndarray, "regions columns"]


class Pooling(NamedTuple):
    """The distribution between regions of each pooled column, on its search scale."""

    mean: Float[np.ndarray, " pooled"]
    spread: Float[np.ndarray, " pooled"]


def is_joint(layout: Layout) -> bool:
    return bool(common_columns(layout).any())


def optimise_jointly(
    search: Search, problem: Problem, rows: Row, progress: Callable[[float], None]
) -> tuple[Optimum, Pooling, list[str]]:
    """Alternate between searching each region with the shared values held, and descending in everything at once."""
    layout = problem.layout
    start = np.asarray(rows.prior.start)
    alone = _search_each(dataclasses.replace(search, starts=2), problem, rows, start)
    usable = np.flatnonzero(np.isfinite(alone.at_x.value))
    if len(usable) < len(start):
        return _without_failed(search, problem, rows, usable, progress)
    progress(0.1)

    joint, notes = Joint.of(search, problem, rows, alone.x), []
    if layout.weights.any():
        joint, note = _train(joint, lambda share: progress(0.1 + 0.4 * share))
        notes.append(note)
    joint = joint.descended()
    progress(0.6)
    joint = joint.moved_to(_search_each(search, problem, joint.rows_alone(), joint.x).x).descended()
    progress(0.8)
    joint = _estimate_spread(joint)

    level = 1
    while True:
        steps, alone_rows = np.full(len(start), level), joint.rows_alone()
        fast, strict = (
            take(
                evaluate(search.engine, problem, joint.x[:, None], alone_rows, steps, strict=flag),
                np.s_[:, 0],
            )
            for flag in (False, True)
        )
        confirmed = agrees(search.engine, fast.objective, strict.objective)
        if confirmed.all() or level >= MOST_STEPS_A_DAY:
            break
        level *= 2
        joint = dataclasses.replace(joint, problem=problem.with_steps(level)).descended()
    size = len(layout.columns)
    optimum = Optimum(
        joint.x, joint.covariance()[:, :size, :size], steps, joint.walks.done, confirmed,
        strict.loss, strict.negative_log_likelihood, strict.cases,
    )  # fmt: skip
    return optimum, joint.pooling, notes


@dataclasses.dataclass(frozen=True)
class Joint:
    """A joint fit in progress. Its vectors and priors end with the pooled means."""

    search: Search
    problem: Problem
    rows: Row
    spread: Float[np.ndarray, " pooled"]
    walks: Walk

    @staticmethod
    def of(search: Search, problem: Problem, rows: Row, x: Vectors, pooling: Pooling | None = None) -> "Joint":
        pooled, common = problem.layout.scoped("pooled"), common_columns(problem.layout)
        prior = jax.tree.map(lambda part: np.concatenate([part, part[:, pooled]], axis=1), rows.prior)
        low, high = (
            np.where(common, pick(wall, axis=0), wall) for pick, wall in ((np.max, prior.low), (np.min, prior.high))
        )
        precision = np.where(common, prior.precision / len(x), prior.precision)
        precision[:, np.flatnonzero(pooled)] = 0
        width = np.where(common, prior.width[0], prior.width)
        mean, spread = pooling or (np.median(x[:, pooled], axis=0), _prior_spread(width, problem.layout))
        x = np.concatenate([x, np.tile(mean, (len(x), 1))], axis=1)
        x = np.clip(np.where(common, x[0], x), low, high)
        rows = with_fields(rows, prior=Prior(prior.start, prior.centre, precision, width, low, high))
        return Joint(search, problem, rows, spread, Walk.starting(x))

    @property
    def size(self) -> int:
        return len(self.problem.layout.columns)

    @property
    def x(self) -> Vectors:
        return self.walks.x[:, : self.size]

    @property
    def pooling(self) -> Pooling:
        return Pooling(self.walks.x[0, self.size :], self.spread)

    def moved_to(self, x: Vectors) -> "Joint":
        return dataclasses.replace(self, walks=Walk.starting(np.concatenate([x, self.walks.x[:, self.size :]], axis=1)))

    def rows_alone(self) -> Row:
        """The rows for fitting each region by itself, drawn towards the pooled means."""
        prior = jax.tree.map(lambda part: part[:, : self.size], self.rows.prior)
        return with_fields(self.rows, prior=with_pooling(prior, self.problem.layout, self.pooling))

    def advanced(self, exploring: bool, state: object = None) -> tuple["Joint", object]:
        """After one call of the hot loop, with the optimiser's state."""
        engine, count = self.search.engine, len(self.x)
        index = np.minimum(np.arange(count + -count % len(engine.devices)), count - 1)
        if state is None:
            with engine.scope():
                state = self.search.optimiser.init(self.x[0, self.problem.layout.weights].astype(engine.precision))
        copies = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(index), axis=0), (self.spread, state))
        lanes = JointLanes(*take((self.walks, self.rows), index), copies[0], np.arange(len(index)) < count, copies[1])
        steps = np.int32(STEPS_A_CALL)
        plan = Plan(self.problem, self.search.optimiser, False, steps * exploring, steps, engine.tolerance)
        lanes = engine.call(advance_jointly, plan, lanes)
        return dataclasses.replace(self, walks=take(lanes.walks, np.s_[:count])), take(lanes.optimiser_state, 0)

    def descended(self) -> "Joint":
        joint = self.moved_to(self.x)
        for _ in range(0, FINISHING_STEPS, STEPS_A_CALL):
            earlier, (joint, _) = joint.walks.at_x.value, joint.advanced(exploring=False)
            if (joint.walks.done | has_stalled(earlier, joint.walks)).all():
                return dataclasses.replace(joint, walks=joint.walks._replace(done=np.ones(len(joint.x), dtype=bool)))
        return joint

    def covariance(self) -> Float[np.ndarray, "regions columns columns"]:
        """Of each region's own parameters together with the common ones."""
        common = common_columns(self.problem.layout)
        flat = flat_precision(self.rows)
        flat[:, common] /= len(self.x)
        flat[:, np.flatnonzero(self.problem.layout.scoped("pooled"))] = 0
        precision = self.walks.at_x.curvature.astype(float) + flat
        inner, coupling = precision[:, ~common][:, :, ~common], precision[:, ~common][:, :, common]
        reduced = precision[:, common][:, :, common] - coupling.transpose(0, 2, 1) @ np.linalg.solve(inner, coupling)
        # Each region gains what all the others know of the common parameters.
        precision[np.ix_(np.arange(len(self.x)), common, common)] += reduced.sum(axis=0) - reduced
        covariance = np.linalg.inv(precision)
        return (covariance + covariance.transpose(0, 2, 1)) / 2


def with_pooling(prior: Prior, layout: Layout, pooling: Pooling) -> Prior:
    """The prior with the distribution between regions in place of each pooled parameter's own."""
    pooled = layout.scoped("pooled")
    centre, precision = np.array(prior.centre), np.array(prior.precision)
    centre[:, pooled], precision[:, pooled] = pooling.mean, pooling.spread**-2.0
    return with_fields(prior, centre=centre, precision=precision)


def _prior_spread(width: Vectors, layout: Layout) -> Float[np.ndarray, " pooled"]:
    return width[0, np.flatnonzero(layout.scoped("pooled"))] / 2


def _estimate_spread(joint: Joint) -> Joint:
    """Maximise the Laplace approximation to the marginal likelihood, by MacKay's fixed point.

    Maximising the joint density instead would collapse the spread to zero. One imagined region, half a prior
    width from the mean, keeps it positive when the regions look alike.
    """
    pooled = np.flatnonzero(joint.problem.layout.scoped("pooled"))
    means = joint.size + np.arange(len(pooled))
    imagined = _prior_spread(np.asarray(joint.rows.prior.width), joint.problem.layout)
    for _ in range(_POOLING_ROUNDS if pooled.size else 0):
        covariance, x = joint.covariance(), joint.walks.x
        variance = covariance[:, pooled, pooled] + covariance[:, means, means] - 2 * covariance[:, pooled, means]
        informed = np.clip(1 - variance / joint.spread**2, 0, 1).sum(axis=0)
        spread = np.sqrt((((x[:, pooled] - x[:, means]) ** 2).sum(axis=0) + imagined**2) / (informed + 1))
        if np.allclose(spread, joint.spread, rtol=_POOLING_CHANGE, atol=0):
            break
        joint = dataclasses.replace(joint, spread=spread).descended()
    return joint


def _train(joint: Joint, progress: Callable[[float], None]) -> tuple[Joint, str]:
    """Train with optax, then with second-order steps, for as long as some held-out reports do not fit worse."""
    reports, calls = joint.rows.reports, 2 * TRAINING_STEPS // STEPS_A_CALL
    held_out = reports.counted & (
        np.random.default_rng(joint.search.seed).random(np.shape(reports.counted)) < _HELD_OUT_SHARE
    )
    kept = with_fields(reports, counted=reports.counted & ~held_out, held_out=held_out)
    training = dataclasses.replace(joint, rows=with_fields(joint.rows, reports=kept))
    margin = 2 + 0.01 * held_out.sum()  # a smaller rise in the negative log-likelihood is noise
    least, champion, state = np.inf, training, None
    for call in range(calls):
        progress(call / calls)
        training, state = training.advanced(call < calls // 2, state)
        score = training.walks.at_x.held_out[0]
        if score > least + margin:
            held = _holding(joint.rows, np.flatnonzero(joint.problem.layout.weights), champion.walks.x)
            note = f"training stopped early, after {STEPS_A_CALL * (call + 1)} steps, as held-out reports fitted worse"
            return dataclasses.replace(joint, rows=held).moved_to(champion.x), note
        if score < least:
            least, champion = score, training
        if training.walks.done[0]:
            break
    return joint.moved_to(
        training.x
    ), "held-out reports showed no overfitting, so the network was finished on all reports"


def _holding(rows: Row, columns: np.ndarray, x: Vectors) -> Row:
    """The rows with these columns started, and held, at `x`."""
    start, low, high = (np.array(part) for part in (rows.prior.start, rows.prior.low, rows.prior.high))
    start[:, columns] = low[:, columns] = high[:, columns] = x[:, columns]
    return with_fields(rows, prior=with_fields(rows.prior, start=start, low=low, high=high))


def _search_each(search: Search, problem: Problem, rows: Row, x: Vectors) -> Walk:
    """Each region's best point, with the shared parameters held at `x`, which is itself a candidate."""
    rows = _holding(rows, np.flatnonzero(problem.layout.scoped("shared")), x)
    candidates = np.concatenate([best(find_finalists(search, problem, rows, lambda _: None), 1).x, x[:, None]], axis=1)
    return take(best(polish(search, problem, candidates, rows, np.ones(len(x), dtype=int)), 1), np.s_[:, 0])


def _without_failed(
    search: Search, problem: Problem, rows: Row, usable: np.ndarray, progress: Callable[[float], None]
) -> tuple[Optimum, Pooling, list[str]]:
    """A region with no finite loss would spoil the sum, so the others are fitted without it."""
    optimum = Optimum.failed(rows)
    if not usable.size:
        count = problem.layout.scoped("pooled").sum()
        return optimum, Pooling(np.zeros(count), np.ones(count)), []
    found, pooling, notes = optimise_jointly(search, problem, take(rows, usable), progress)
    return put(optimum, usable, found), pooling, notes
