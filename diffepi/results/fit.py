"""`Fit`: the result of fitting, as tables."""

import dataclasses
import os
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from diffepi.data.panel import Panel, labelled
from diffepi.errors import InputError
from diffepi.inference.doubts import Doubt
from diffepi.inference.draws import Intervals
from diffepi.inference.engine import Index
from diffepi.inference.log_density import LogDensity
from diffepi.models.model import Model
from diffepi.models.observation.losses import Loss
from diffepi.models.transmission.walks import for_any_length
from diffepi.progress import Progress, in_notebook
from diffepi.results import tables
from diffepi.results.best_model import common_model, regional_model
from diffepi.results.effects import effects_table
from diffepi.results.estimates import Estimates, estimate
from diffepi.results.export import inference_data
from diffepi.results.latent import latent_table, latest_r
from diffepi.results.response import covariate_shares, describe_shares, response_table
from diffepi.results.solution import Solution
from diffepi.results.storage import read_solution, solution_json
from diffepi.results.transmission import reproduction_table
from diffepi.results.verdicts import describe_identifiability
from diffepi.results.warnings import doubts_about


class Fit:
    """A fitted model, from `fit` or `load_fit`. Print it for the main estimates and their warnings.

    Its methods give tables, in which `lower` and `upper` bound a 95% interval. Intervals are computed when first
    needed.

    Args:
        solution: The arrays behind it. A fit is never built by hand.
        progress: As for `fit`.

    Examples:
        >>> panel, _ = de.simulated_lockdowns(3)
        >>> fit = de.fit(de.SIR(), panel)
        >>> summary = fit.summary()
        >>> bool((summary["r_after"] < summary["r_before"]).all())
        True
    """

    def __init__(self, solution: Solution, progress: Progress = in_notebook) -> None:
        self._solution = solution
        self._progress = progress

    def __repr__(self) -> str:
        from diffepi.display.fits import fit_card

        return fit_card(self).text()

    def _repr_html_(self) -> str:
        from diffepi.display.fits import fit_card

        return fit_card(self).html()

    @property
    def model(self) -> Model:
        """With its free parameters still marked, and the defaults of its series filled in."""
        return for_any_length(self._solution.model)

    @property
    def loss(self) -> Loss:
        """What the reports were compared by."""
        return self._solution.loss

    @property
    def panel(self) -> Panel:
        """The data."""
        return self._solution.panel

    @property
    def status(self) -> tuple[str, ...]:
        """For each region, "ok" or why there is no usable fit."""
        return self._solution.status

    @property
    def intervals(self) -> Intervals:
        """The method that gives them."""
        return self._solution.intervals

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the model was chosen, what anchors the number of infections, and how a network was trained."""
        return self._solution.notes

    def summary(self) -> pd.DataFrame:
        """A row for each region: status, loss, R before and after, cases averted, warnings."""
        return labelled(self._summary.copy(), self.panel)

    def parameters(self) -> pd.DataFrame:
        """A row for each region and parameter, fixed ones too, with its interval and what determines it."""
        return labelled(tables.parameters(self._solution, self._estimates), self.panel)

    def fitted(self) -> pd.DataFrame:
        """A row for each report of each series: observed, fitted, and expected with no lockdown."""
        return labelled(tables.fitted(self._solution, self._estimates), self.panel)

    def reproduction(self) -> pd.DataFrame:
        """A row for each day of infection: the reproduction number in a fully susceptible population."""
        return labelled(reproduction_table(self._solution), self.panel)

    def latent(self) -> pd.DataFrame:
        """A row for each day and `quantity`: the effective `r`, `infections`, and each fraction that varies in time."""
        return labelled(self._latent.copy(), self.panel)

    def effects(self) -> pd.DataFrame:
        """The share by which each measure cuts transmission: in each region, and in "all" if they share or pool it.

        Measures that came too close together to be told apart also have rows for their joint effect, named "a+b".
        """
        return labelled(self._effects.copy(), self.panel)

    def log_density(self) -> LogDensity:
        """The joint posterior of the fitted regions, for another sampler. It starts from the mode."""
        solution = usable_solution(self)
        posterior = solution.posterior.take(solution.fitted_rows)
        return LogDensity.of(posterior, solution.optimum.x[solution.fitted_rows], solution.pooling)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with pointwise log-likelihoods, predictive draws and the data.

        Under Laplace and the bootstrap there is one chain, and each region's draws are its own marginal ones.
        """
        return inference_data(usable_solution(self))

    def response(self, region: str | None = None) -> pd.DataFrame:
        """Relative transmission against each covariate that the curve reads, the others being normal.

        Args:
            region: Whose curve to give, where they differ. By default it is the median, with a band that spans them.
        """
        if region is not None:
            return labelled(response_table(self._solution, fitted_rows_of(self._solution, [region])), self.panel)
        return labelled(self._response.copy(), self.panel)

    def identifiability(self, region: str | None = None) -> list[str]:
        """Sentences on what the data determine, what the priors do, and what trades off.

        Args:
            region: Which to describe; by default all together.
        """
        name = region and self.panel.select(region).regions[0]
        sentences = describe_identifiability(self._solution, self._estimates, self._doubts, name)
        return sentences + describe_shares(self._summary, name)

    def best_model(self, region: str | None = None) -> Model:
        """The model with its fitted values fixed.

        Args:
            region: Whose values, ready for `simulate`, with days that count from its `day_zero`. By default only the
                shared values are fixed, and the pooled ones keep the spread between regions as their prior: the model
                to fit to a new region.
        """
        solution = usable_solution(self)
        if region is None:
            return common_model(solution)
        return regional_model(solution, int(fitted_rows_of(solution, [region])[0]))

    def plot(self, **options: Any) -> Any:
        """Draw the reports and the fitted curves with matplotlib, and return the axes.

        Args:
            **options: As for `diffepi.plot`: `regions`, `series`, `ax` and `log`.
        """
        from diffepi.figures.plot import plot

        return plot(self, **options)

    def to_json(self) -> str:
        """The text of `fit.json`, which `load_fit` opens."""
        return solution_json(self._solution)

    @cached_property
    def _estimates(self) -> Estimates | None:
        return estimate(self._solution, self._progress) if self._solution.fitted_rows.size else None

    @cached_property
    def _doubts(self) -> list[list[Doubt]]:
        return doubts_about(self._solution, self._estimates)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        table = tables.summary(self._solution, self._estimates, self._doubts)
        if (shares := covariate_shares(self._solution)) is not None:
            table = table.join(shares)
        return table.join(latest_r(self._latent), on="region") if self._solution.is_told_by_day else table

    @cached_property
    def _latent(self) -> pd.DataFrame:
        return latent_table(self._solution)

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return effects_table(self._solution)

    @cached_property
    def _response(self) -> pd.DataFrame:
        return response_table(self._solution)


def load_fit(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Open a saved fit.

    Classes of your own must be defined before the call. If their code has changed since the fit, that is an error.

    Args:
        path: `fit.json`, or the folder that holds it.
        model: The same model, unfitted. It is needed only if it holds a network of your own.

    Returns:
        The fit, whole.

    Examples:
        >>> panel, _ = de.simulated_lockdowns(3)
        >>> fit = de.fit(de.SIR(), panel)
        >>> de.write_results(fit, "out")
        >>> de.load_fit("out").status
        ('ok', 'ok', 'ok')
    """
    return Fit(read_solution(path, model))


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"Got a {type(fit).__name__} where a fit belongs. Give what fit(...) or load_fit(...) returns."
        )


def solution_of(fit: Fit) -> Solution:
    """The arrays behind a fit, for the package's own analyses."""
    require_fit(fit)
    return fit._solution


def with_note(fit: Fit, note: str) -> Fit:
    """The fit with a note before its others, unless that is empty."""
    return Fit(dataclasses.replace(fit._solution, notes=(note, *fit.notes)), fit._progress) if note else fit


def has_intervals(fit: Fit) -> bool:
    """Whether they are computed already."""
    return "_estimates" in vars(fit)


def doubts_of(fit: Fit) -> dict[str, list[Doubt]]:
    """By region, the warnings that the summary gives as text."""
    return dict(zip(fit.panel.regions, fit._doubts, strict=True))


def usable_solution(fit: Fit) -> Solution:
    """The same, for an analysis that needs at least one fitted region."""
    solution = solution_of(fit)
    if not solution.fitted_rows.size:
        raise InputError(f"No region has a usable fit ({fit.status[0]}). Correct that, and fit again.")
    return solution


def fitted_rows_of(solution: Solution, regions: str | Iterable[str]) -> Index:
    rows = np.array([solution.panel.regions.index(name) for name in solution.panel.select(regions).regions])
    for row in np.setdiff1d(rows, solution.fitted_rows):
        name = solution.panel.regions[row]
        why = solution.status[row]
        raise InputError(f"{name} has no usable fit ({why}). Choose another region.")
    return rows
