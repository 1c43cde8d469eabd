"""`seiqr-paper` on 22 regions: by SciPy, by SciPy around a numba RK4, or by diffepi."""

import sys
from collections.abc import Callable

import numpy as np
import scipy.stats
from jaxtyping import Float
from scipy.integrate import odeint
from scipy.optimize import least_squares
from timing import report

import diffepi as de

Vector = Float[np.ndarray, " n"]
Totals = Callable[[Vector, float, float, int, int], Vector]

STARTS = 8
# β₁, β₂, ρ₁, ρ₂, p, q, ω, σ, γ, d, E(0), I(0), Q(0) and S at the lockdown, which is at most the population.
LOW = [0.01, 0.01, 0.1, 0.1, 0.1, 0.1, 0.0667, 0.001, 1e-4, 1e-6, 1, 0.1, 0.01, 1e5]
HIGH = [10, 10, 1, 1, 1, 0.5, 0.5, 0.5, 0.1, 0.2, 5000, 5000, 5000]


def field(y: Vector, t: float, beta: float, rho: float, p: Vector) -> tuple[float, ...]:
    S, E, I, Q, R, _ = y
    force, onset = beta * S * (p[4] * E + I + p[5] * Q) / (S + E + I + Q + R), E / 5.1
    found = (1 - rho) * onset + p[6] * I
    return -force, force - onset, rho * onset - (p[6] + p[7]) * I, found - (p[8] + p[9]) * Q, p[8] * Q, found


def by_odeint(p: Vector, population: float, first: float, lockdown: int, last: int) -> Vector:
    before = odeint(field, [population, *p[10:13], 0, first], np.arange(lockdown + 1), (p[0], p[2], p))
    after = odeint(field, [p[13], *before[-1, 1:]], np.arange(lockdown, last + 1), (p[1], p[3], p))
    return np.concatenate([before[:-1, 5], after[:, 5]])


def by_numba() -> Totals:
    import numba

    slope, steps = numba.njit(field, error_model="numpy"), 2

    @numba.njit
    def ahead(y: tuple[float, ...], k: tuple[float, ...], h: float) -> tuple[float, ...]:
        return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3], y[4] + h * k[4], y[5] + h * k[5]

    @numba.njit
    def totals(p: Vector, population: float, first: float, lockdown: int, last: int) -> Vector:
        y, out, h = (population, p[10], p[11], p[12], 0.0, first), np.full(last + 1, first), 1 / steps
        for day in range(last):
            y = (p[13] if day == lockdown else y[0], y[1], y[2], y[3], y[4], y[5])
            beta, rho = (p[0], p[2]) if day < lockdown else (p[1], p[3])
            for _ in range(steps):
                k1 = slope(y, 0.0, beta, rho, p)
                k2 = slope(ahead(y, k1, h / 2), 0.0, beta, rho, p)
                k3 = slope(ahead(y, k2, h / 2), 0.0, beta, rho, p)
                k4 = slope(ahead(y, k3, h), 0.0, beta, rho, p)
                y = ahead(ahead(ahead(ahead(y, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6)
            out[day + 1] = y[5]
        return out

    totals(np.array(LOW), 1e6, 1.0, 1, 2)
    return totals


def best_loss(totals: Totals, panel: de.Panel, row: int) -> float:
    known = np.flatnonzero(np.isfinite(panel.cumulative_cases[row]))
    observed, days, population = panel.cumulative_cases[row, known], known - known[0], panel.population[row]
    facts = (population, observed[0], (panel.lockdown[row] - panel.dates[known[0]]).days, int(days[-1]))

    def residuals(x: Vector, solve: Totals = totals) -> Vector:
        model = np.fmin(np.fmax(solve(np.exp(x), *facts)[days], 1e-9), 1e30)
        return (observed - model) / np.sqrt(model)

    low, high = np.log(LOW), np.log([*HIGH, population])
    starts = low + (high - low) * scipy.stats.qmc.Sobol(len(low), rng=0).random(STARTS)
    found = [least_squares(residuals, start, bounds=(low, high)).x for start in starts]
    return min(float(np.sum(residuals(x, by_odeint) ** 2)) for x in found)


if __name__ == "__main__":
    panel = de.lockdown22()
    if sys.argv[1] == "diffepi":
        de.fit(de.SEIQRPaper(), panel, seed=1)
        report(lambda: de.fit(de.SEIQRPaper(), panel), lambda fit: {"losses": list(fit.summary()["loss"])})
    else:
        solve = by_odeint if sys.argv[1] == "scipy" else by_numba()
        report(lambda: [best_loss(solve, panel, row) for row in range(22)], lambda losses: {"losses": losses})
