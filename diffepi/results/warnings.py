"""What to doubt about each region's converged fit."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from diffepi.data.notes import counted, in_words
from diffepi.inference.doubts import Doubt, Kind
from diffepi.inference.mismatch import is_undescribed, mismatch
from diffepi.models.integration import STIFF_NOTE
from diffepi.models.observation.losses import HeavyTailed
from diffepi.parameters.parts import take
from diffepi.results.conflicts import far_from_prior, has_lost_anchor
from diffepi.results.effects import confounded
from diffepi.results.estimates import Estimates
from diffepi.results.identifiability import BOUNDS, PRIOR
from diffepi.results.response import dating_covariates
from diffepi.results.solution import Solution
from diffepi.results.tables import growth_ratio
from diffepi.results.verdicts import at_bounds, quantity_verdicts
from diffepi.solve.stepping import NEVER

_NOT_NOISE = "more than noise explains"
_MOST_OUTLIERS = 3
_MOST_STRAYS = 0.2
_MOST_R_HAT = 1.05
_LEAST_EFFECTIVE_DRAWS = 100


def doubts_about(solution: Solution, estimates: Estimates | None) -> list[list[Doubt]]:
    """For every region of the panel."""
    seen = solution.observations
    simulated = [Doubt(Kind.SIMULATED, "the counts are simulated")] * solution.panel.simulated
    doubts = [simulated + found for found in seen.warnings]
    if estimates is None:
        return doubts
    names = np.array(solution.layout.names)
    bounds = at_bounds(solution)
    verdicts = quantity_verdicts(solution, estimates)
    surprising = far_from_prior(solution, solution.fitted_rows)
    lost_anchor = has_lost_anchor(solution, solution.fitted_rows)
    of_curve = solution.layout.where(lambda entry: entry.role == "transmission")
    span = seen.selection.span
    daily = ((span == 1).sum(axis=(1, 2)) > (span > 1).sum(axis=(1, 2))) & (not solution.model.observed_series)
    no_growth_ratio = daily & (seen.regions.lockdown < NEVER) & np.isnan(growth_ratio(solution))
    alike = [
        f"{in_words(list(group))} came within days of each other, so the data cannot tell their effects apart (see "
        "their joint effect)"
        for group in confounded(solution)
    ]
    if (dating := dating_covariates(solution)).names:
        left_out = ", and that response is left out" * bool(dating.withheld)
        alike.append(
            f"{in_words(dating.names)} can only tell the network the date, so all else that changed with time passes "
            f"for an effect{left_out} (add regions where it took another course, or more years)"
        )
    periods = () if solution.is_told_by_day else ("r_before", "r_after")
    for position, row in enumerate(solution.fitted_rows):
        found = doubts[row]
        found += [Doubt(Kind.CAVEAT, caveat) for caveat in (*solution.caveats, *alike)]
        found += [Doubt(Kind.STIFF, STIFF_NOTE)] * bool(solution.optimum.stiff[row])
        found += _mismatches(solution, row, estimates.reports.value[position])
        if reason := estimates.why_no_counterfactual[position]:
            found.append(Doubt(Kind.NOT_COMPUTED, reason))
        if loose := [name for name in periods if verdicts[name][position] in (PRIOR, BOUNDS)]:
            found.append(Doubt(Kind.UNDETERMINED, f"the data do not determine {in_words(loose)}"))
        if (on_bound := names[bounds[position] != ""]).size:
            found.append(Doubt(Kind.UNDETERMINED, f"on a bound: {', '.join(on_bound)}"))
        if (far := names[surprising[position]]).size:
            text = f"far from its prior, so one of the priors or the model may not suit: {', '.join(far)}"
            found.append(Doubt(Kind.PRIOR_CONFLICT, text))
        if lost_anchor[position]:
            text = (
                "no attack rate, number of infections or basic R: one fraction cannot anchor so long a series "
                "(fit a shorter period with --end, or add a survey)"
            )
            found.append(Doubt(Kind.UNANCHORED, text))
        if of_curve.any() and not estimates.moves_reports[position, of_curve].any():
            text = "the transmission curve has no effect: the model must use self.transmission(now)"
            found.append(Doubt(Kind.UNDETERMINED, text))
        if no_growth_ratio[row]:
            text = "no growth ratio: it needs positive totals 1 and 5 days before the lockdown"
            found.append(Doubt(Kind.NOT_COMPUTED, text))
        found += [
            Doubt(Kind.ROUGH_INTERVALS, text) for text in _sampling_faults(**take(estimates.diagnostics, position))
        ]
    return doubts


def _mismatches(solution: Solution, row: int, fitted: Float[np.ndarray, "series days"]) -> list[Doubt]:
    seen = solution.observations
    counts, fitted = solution.as_compared(row, fitted)
    by_series = {
        name: (place, mismatch(counts[place], fitted[place])) for name, place in solution.series_in_order.items()
    }
    remedy = " (--model renewal lets R vary through time)" * solution.model.transmission.has_levels
    doubts = [
        Doubt(
            Kind.POOR_FIT,
            f"poor fit: {seen.label(name)}weekly totals are off by {found.share:.0%} on average, {_NOT_NOISE}{remedy}",
        )
        for name, (_, found) in by_series.items()
        if found.poor
    ]
    if is_undescribed([found for _, found in by_series.values()]):
        doubts.append(Doubt(Kind.UNDESCRIBED, "the model does not describe these data, so its R is no estimate"))
    for name, (place, found) in by_series.items():
        misses = np.abs(counts - fitted)[place, found.outliers]
        worst = np.sort(found.outliers[np.argsort(-misses)[:_MOST_OUTLIERS]])
        listed = [
            f"{seen.dates(row, day)} ({counts[place, day]:,.0f} against {fitted[place, day]:,.0f} fitted)"
            for day in worst
        ]
        more = f" and {found.outliers.size - len(worst)} more" if found.outliers.size > len(worst) else ""
        is_discounted = isinstance(solution.losses[place], HeavyTailed)
        remedy = ", given little weight" if is_discounted else " (--loss heavy-tailed gives such reports little weight)"
        text = f"{seen.label(name)}outlier on {', '.join(listed)}{more}{remedy}"
        doubts += [Doubt(Kind.DATA if is_discounted else Kind.OUTLIER, text)] * bool(listed)
    return doubts


def _sampling_faults(
    strays: float = 0, divergences: float = 0, r_hat: float = 1, effective_draws: float = np.inf, **others: float
) -> Iterator[str]:
    if strays > _MOST_STRAYS:
        yield "the posterior is far from normal, so the Laplace intervals are rough"
    if divergences:
        yield f"NUTS diverged {counted(int(divergences), 'time')}"
    if not (r_hat < _MOST_R_HAT and effective_draws > _LEAST_EFFECTIVE_DRAWS):
        yield f"NUTS mixed poorly (R-hat {r_hat:.2f}, {effective_draws:.0f} effective draws)"
