"""The posterior of a model's parameters in many regions. Optimisers and samplers see nothing else.

Each region has a vector of all free parameters, on their search scales. A shared parameter has a copy in every
vector. In a *coupled* posterior those copies move together, and each vector ends with a copy of the mean of every
pooled parameter. Otherwise the regions are independent, and any of them can be taken out and fitted alone.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from diffepi.inference.density import Density, Evaluation, Row
from diffepi.inference.engine import Engine, Index
from diffepi.models.model import Model
from diffepi.models.observation.losses import Loss
from diffepi.models.scenario import Scenario
from diffepi.models.transmission.walks import LONG_SERIES, free_walks
from diffepi.parameters.names import with_values
from diffepi.parameters.parts import put, take, with_fields
from diffepi.parameters.priors import Prior
from diffepi.parameters.vector import Layout
from diffepi.solve.stepping import EQUAL_STEPS, IMPLICIT, Integrator, Stepping

Points = Float[np.ndarray, "regions points columns"]
Vectors = Float[np.ndarray, "regions columns"]

_PINNED = 1e6
"""The factor on its precision that keeps a pooled mean where it was given."""
_POINTS_A_BLOCK = 256
_STRICT_POINTS_A_BLOCK_WITH_DELAYS = 16


class Pooling(NamedTuple):
    """The normal distribution between regions of each pooled column, on its search scale."""

    mean: Float[np.ndarray, " pooled"]
    spread: Float[np.ndarray, " pooled"]

    @staticmethod
    def unknown(layout: Layout) -> "Pooling":
        count = layout.scoped("pooled").sum()
        return Pooling(np.zeros(count), np.ones(count))


class Gaussian(NamedTuple):
    """A region's share of the log prior, as -(x - centre)ᵀ precision (x - centre) / 2 within bounds."""

    centre: Float[Any, "... columns"]
    precision: Float[Any, "... columns columns"]
    width: Float[Any, "... columns"]
    low: Float[Any, "... columns"]
    high: Float[Any, "... columns"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Priors, data and a way to integrate, with a row for each region."""

    model: Model
    loss: Loss
    engine: Engine
    layout: Layout
    """Of the free parameters."""
    density: Density
    """Its vector may have spare columns, for fixed parameters. `widened` and `cropped` convert."""
    rows: Row
    prior: Prior
    steps_per_day: Int[np.ndarray, " regions"]
    stiff: Bool[np.ndarray, " regions"]
    """Where an implicit solver takes the place of the engine's."""
    spread: Float[np.ndarray, " pooled"] | None = None
    """Between regions, of each pooled parameter. None unless the posterior is coupled."""

    @staticmethod
    def of(model: Model, loss: Loss, rows: Row, engine: Engine) -> "Posterior":
        tree = (model, loss)
        density = Density.of(model, loss, spares=True)
        steps = np.ones(np.size(rows.region.population), dtype=int)
        prior = Prior.of(tree, rows.region)
        return Posterior(model, loss, engine, Layout.of(tree), density, rows, prior, steps, np.zeros_like(steps, bool))

    def __len__(self) -> int:
        return len(self.steps_per_day)

    def replace(self, **fields: Any) -> "Posterior":
        return dataclasses.replace(self, **fields)

    def take(self, index: Any) -> "Posterior":
        """The posterior of these regions. One may come several times."""
        rows, prior, steps, stiff = take((self.rows, self.prior, self.steps_per_day, self.stiff), index)
        return self.replace(rows=rows, prior=prior, steps_per_day=steps, stiff=stiff)

    def solved_as(self, other: Any) -> "Posterior":
        """With the steps and solvers of another posterior, or of an optimum, of the same regions."""
        return self.replace(steps_per_day=other.steps_per_day, stiff=other.stiff)

    def solved_alike(self) -> "Posterior":
        """With the shortest step and the safest solver that any region has, so that one program can run them all."""
        steps = np.full(len(self), self.steps_per_day.max())
        return self.replace(steps_per_day=steps, stiff=np.full(len(self), self.stiff.any()))

    def with_prior(self, **fields: Any) -> "Posterior":
        return self.replace(prior=with_fields(self.prior, **fields))

    def with_reports(self, **fields: Any) -> "Posterior":
        return self.replace(rows=with_fields(self.rows, reports=with_fields(self.rows.reports, **fields)))

    def holding(self, columns: Bool[np.ndarray, " columns"], x: Vectors) -> "Posterior":
        """With these columns held at their values in `x`."""
        x = x[:, : len(columns)]
        held = {name: np.where(columns, x, getattr(self.prior, name)) for name in ("start", "low", "high")}
        return self.with_prior(**held)

    def given(self, pooling: Pooling) -> "Posterior":
        """Independent regions, whose pooled parameters have the distribution between regions as their prior."""
        pooled = np.s_[:, self.layout.scoped("pooled")]
        centre = put(self.prior.centre, pooled, pooling.mean)
        precision = put(self.prior.precision, pooled, pooling.spread**-2.0)
        return self.replace(spread=None).with_prior(centre=centre, precision=precision)

    def fixing(self, values: Mapping[str, Any]) -> "Posterior":
        """With these parameters fixed in all regions. Free ones among them leave the vector."""
        fixed = Posterior.of(*with_values((self.model, self.loss), values), self.rows, self.engine)
        prior = take(self.prior, np.s_[:, self.layout.where(lambda entry: entry.name not in values)])
        return fixed.replace(prior=prior, spread=self.spread).solved_as(self)

    def for_long_run(self) -> "Posterior":
        """With a program of its own, fully optimised and without spare columns, each of which costs a derivative."""
        anchor = None if self.density.anchor is None else self.density.anchor[self._free]
        engine = dataclasses.replace(self.engine, runs_long=True)
        return self.replace(
            engine=engine, density=with_fields(Density.of(self.model, self.loss, spares=False), anchor=anchor)
        )

    def linearised_at(self, x: Float[np.ndarray, " columns"]) -> "Posterior":
        """With each network replaced by its first-order expansion in the weights."""
        return self.replace(density=with_fields(self.density, anchor=self.widened(x[None])[0]))

    @property
    def common(self) -> Bool[np.ndarray, " columns"]:
        """The columns that move together in all regions."""
        if self.spread is None:
            return np.zeros(len(self.layout.columns), dtype=bool)
        return np.concatenate([self.layout.scoped("shared"), np.ones(len(self.spread), dtype=bool)])

    @cached_property
    def has_long_walk(self) -> bool:
        """Whether a random walk runs for so long that it needs a search of its own."""
        return self.rows.days > LONG_SERIES and bool(free_walks(self.model))

    @property
    def typical_spread(self) -> Float[np.ndarray, " pooled"]:
        """Between regions, before any data: half the width of the parameter's prior, unless it has a hyperprior."""
        spreads = [
            entry.free.typical_spread if entry.free and entry.free.spread_prior else width / 2
            for entry, width in zip(self.layout.columns, self.prior.width[0], strict=True)
            if entry.scope == "pooled"
        ]
        return np.array(spreads)

    @cached_property
    def gaussian(self) -> Gaussian:
        """The prior as one quadratic form a region. Those of a coupled posterior add up to the joint prior."""
        pooled = np.flatnonzero(self.layout.scoped("pooled") & (self.spread is not None))
        means = len(self.layout.columns) + np.arange(len(pooled))
        # A pooled parameter hands its own prior on to its mean, and regions share out the priors of common columns.
        prior = take(self.prior, np.s_[:, np.concatenate([np.arange(len(self.layout.columns)), pooled])])
        common = self.common
        diagonal = np.where(common, prior.precision / len(self), prior.precision)
        diagonal[:, pooled] = 0
        is_fixed = self.layout.where(lambda entry: entry.free and entry.free.has_fixed_mean)[pooled]
        diagonal[:, means[is_fixed]] *= _PINNED
        deviations = np.eye(len(common))[pooled] - np.eye(len(common))[means]
        between = 0 if self.spread is None else deviations.T @ (deviations / self.spread[:, None] ** 2)
        return Gaussian(
            centre=prior.centre,
            precision=diagonal[:, :, None] * np.eye(len(common)) + between,
            width=np.where(common, prior.width[0], prior.width),
            low=np.where(common, prior.low.max(axis=0), prior.low),
            high=np.where(common, prior.high.min(axis=0), prior.high),
        )

    def log_prior(self, x: Points) -> Float[np.ndarray, "regions points"]:
        """Up to a constant, for points within the bounds."""
        distance = x - self.gaussian.centre[:, None]
        return -np.sum(distance @ self.gaussian.precision * distance, axis=-1) / 2

    def log_density(self, x: Points) -> Float[np.ndarray, "regions points"]:
        """Each region's share of the log posterior, up to a constant. Their sum is the joint log-density."""
        return self.evaluate(x).log_likelihood + self.log_prior(x)

    def values(self, x: Points) -> Points:
        """The free parameters in their own units."""
        region = take(self.rows.region, np.s_[:, None])
        return self.density.decoder.values(self._wide_points(x), region)[..., self._free]

    def evaluate(self, x: Points, scenario: Scenario | None = None, *, strict: bool = False) -> Evaluation:
        """Run the model at each region's points, and score it.

        Args:
            x: The same number of points for each region.
            scenario: With a row for each region; by default, what happened.
            strict: Whether to use steps so much finer that their error is negligible beside that of the usual ones.
        """
        posterior = self
        width = _POINTS_A_BLOCK
        if strict and self.model.refines_freely:
            posterior = self.finer(16)
        elif strict:
            posterior = self.finer(4)
            width = _STRICT_POINTS_A_BLOCK_WITH_DELAYS
        posterior = posterior.replace(
            engine=dataclasses.replace(self.engine, runs_long=False)
        )  # one program serves all
        found = posterior.at_points(Density.evaluate, x, scenario or Scenario.for_all(len(self)), width=width)
        return found._replace(values=found.values[..., self._free])

    def at_points(self, function: Callable[..., PyTree], x: Points, *more: PyTree, width: int = _POINTS_A_BLOCK) -> Any:
        """`function(density, x, row, *more)` at every point. `more` has a row for each region."""
        x = self._wide_points(x)
        points = x.shape[1]

        def run(density: Density, regions: Index) -> PyTree:
            def lanes_at(lanes: Index) -> PyTree:
                region = regions[lanes // points]
                return x[region, lanes % points], *take((self.rows, *more), region)

            results = self.engine.map(_at_each, (function, density), lanes_at, len(regions) * points, width)
            return jax.tree.map(lambda leaf: leaf.reshape(len(regions), points, *leaf.shape[1:]), results)

        return self.by_step_size(run)

    def finer(self, factor: int | Int[np.ndarray, " regions"]) -> "Posterior":
        return self.replace(steps_per_day=self.steps_per_day * factor)

    @property
    def most_steps_a_day(self) -> int:
        """With delays, cost grows as the square of this, and each refinement is compiled anew."""
        return 16 if self.model.refines_freely else 4

    def stepping(self, region: int) -> Stepping:
        """How one region is integrated. An adaptive solver is refined by its tolerances, and not by its steps."""
        level = self.steps_per_day[region]
        implicit = Integrator(IMPLICIT, EQUAL_STEPS)
        return Stepping(
            np.int32(level) if self.model.refines_freely else int(level),
            implicit if self.stiff[region] else self.engine.integrator,
            float(level),
            forward_only=True,
        )

    def by_step_size(self, run: Callable[[Density, Index], PyTree]) -> PyTree:
        """`run(density, regions)` for each group of regions that are integrated alike, back in the regions' order."""
        kinds = np.unique(np.stack([self.steps_per_day, self.stiff]), axis=1, return_inverse=True)[1].ravel()
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        parts = [run(with_fields(self.density, stepping=self.stepping(regions[0])), regions) for regions in groups]
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(groups))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)

    def widened(self, tree: PyTree) -> PyTree:
        """Arrays of shape [lanes, columns, ...] with zeros for the density's spare columns, on every later axis."""

        def widen(array: np.ndarray) -> np.ndarray:
            wide = np.zeros((len(array), *(len(self._is_used),) * (array.ndim - 1)), array.dtype)
            wide[self._used_part(array.ndim)] = array
            return wide

        return jax.tree.map(widen, tree)

    def cropped(self, tree: PyTree) -> PyTree:
        """The reverse of `widened`."""
        return jax.tree.map(lambda array: array[self._used_part(array.ndim)], tree)

    def _used_part(self, axes: int) -> tuple[Any, ...]:
        return np.s_[:], *np.ix_(*[np.flatnonzero(self._is_used)] * (axes - 1))

    def _wide_points(self, x: Points) -> Float[np.ndarray, "regions points all_columns"]:
        return put(np.zeros((*x.shape[:2], len(self._free))), np.s_[..., self._free], x[..., : self._free.sum()])

    @property
    def _free(self) -> Bool[np.ndarray, " wide"]:
        return self.density.decoder.scale >= 0

    @property
    def _is_used(self) -> Bool[np.ndarray, " wide"]:
        return np.pad(self._free, (0, 0 if self.spread is None else len(self.spread)), constant_values=True)


def _at_each(common: tuple[Callable[..., PyTree], Density], lanes: PyTree) -> PyTree:
    function, density = common
    return jax.vmap(partial(function, density))(*lanes)
