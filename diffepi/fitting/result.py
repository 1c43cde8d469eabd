"""`Fit`: the result of fitting, as tables."""

import dataclasses
import os
from functools import cached_property

import pandas as pd

from diffepi.errors import InputError
from diffepi.fitting import tables
from diffepi.fitting.estimates import Estimates, estimate
from diffepi.fitting.findings import describe_identifiability
from diffepi.fitting.search import Progress
from diffepi.fitting.solution import Solution
from diffepi.fitting.storage import read_solution, solution_json
from diffepi.fitting.transmission import reproduction_table, response_table
from diffepi.models.model import Model
from diffepi.models.parameters import slots, with_values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """A fitted model. Its methods, and `model`, `loss`, `panel`, `status` and `notes`, are the public part."""

    progress: Progress = lambda stage, share: None

    def __repr__(self) -> str:
        return f"Fit({type(self.model).__name__}; {len(self.fitted_rows)} of {len(self.status)} regions fitted)"

    def summary(self) -> pd.DataFrame:
        """A row for each region: status, loss, R before and after, cases averted, warnings."""
        return self._summary.copy()

    def parameters(self) -> pd.DataFrame:
        """A row for each region and parameter, fixed ones too, with its interval and what determines it."""
        return tables.parameters(self, self._estimates)

    def fitted(self) -> pd.DataFrame:
        """A row for each report: observed and fitted new cases, and those expected with no lockdown."""
        return tables.fitted(self, self._estimates)

    def reproduction(self) -> pd.DataFrame:
        """A row for each day of infection: the reproduction number in a fully susceptible population."""
        return reproduction_table(self)

    def response(self) -> pd.DataFrame:
        """Relative transmission against each covariate, the others being normal. Empty if the model has none."""
        return self._response.copy()

    def identifiability(self, region: str | None = None) -> list[str]:
        """Sentences on what the data determine, what the priors do, and what trades off: overall, or in one region."""
        name = region and self.panel.select(region).regions[0]
        return describe_identifiability(self, self._estimates, name)

    def best_model(self, region: str | None = None) -> Model:
        """The model with a region's fitted values fixed, ready for `simulate`. Days count from its `day_zero`.

        With no region, only the shared values are fixed and the pooled ones keep the spread between regions as their
        prior, which is the model to fit to a new region.
        """
        self.require_fitted()
        row = self.panel.regions.index(self.panel.select(region).regions[0]) if region else self.fitted_rows[0]
        if row not in self.fitted_rows:
            raise InputError(f"{region} has no usable fit ({self.status[row]}). Choose another region.")
        values = tables.best_values(self, row, common_only=region is None)
        return with_values(self.model, {name: values[name] for name in slots(self.model) if name in values})

    def to_json(self) -> str:
        """The text of `fit.json`, which `load_fit` opens."""
        return solution_json(self)

    @cached_property
    def _estimates(self) -> Estimates | None:
        return estimate(self, self.progress) if self.fitted_rows.size else None

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return tables.summary(self, self._estimates)

    @cached_property
    def _response(self) -> pd.DataFrame:
        return response_table(self)


def load_fit(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Open `fit.json`, or the folder that holds it.

    Classes of your own must be defined before the call. If the model holds a network of your own, pass the same
    unfitted `model` too.
    """
    solution = read_solution(path, model)
    return Fit(**{field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)})
