"""1,000 runs of `delay-seir` with different β and delays: by SciPy's method of steps, or by diffepi."""

import bisect
import sys

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from timing import report

import diffepi as de

RUNS, JUDGED, DAYS = 1000, 20, 100
POPULATION, SEED, RATIO, RAMP = 1e6, 20.0, 0.3, (21.4, 33.7)
SETTINGS = np.random.default_rng(0).uniform([0.35, 3, 10], [0.6, 5, 15], (RUNS, 3))
Runs = Float[np.ndarray, "runs days"]


def by_scipy(beta: float, latent: float, quarantine: float, tolerance: float) -> Float[np.ndarray, " days"]:
    """Cumulative infections. Each piece is as long as the shortest delay, so it reads only earlier pieces."""
    rate = brentq(lambda r: beta * (np.exp(-r * latent) - np.exp(-r * quarantine)) - r, 1e-6, 5)
    scale = SEED / (np.exp(-rate * latent) - np.exp(-rate * quarantine))
    pieces, ends = [lambda t: [scale * (np.exp(rate * t) - np.exp(-rate * quarantine))]], [0.0]

    def past(t: float) -> float:
        return pieces[min(bisect.bisect_left(ends, t), len(ends) - 1)](t)[0]

    def field(t: float, y: Float[np.ndarray, " 1"]) -> list[float]:
        done = min(max((t - RAMP[0]) / (RAMP[1] - RAMP[0]), 0), 1)
        return [beta * (1 + (RATIO - 1) * done) * (1 - y[0] / POPULATION) * (past(t - latent) - past(t - quarantine))]

    while ends[-1] < DAYS:
        span = (ends[-1], min(end for end in (ends[-1] + latent, *RAMP, DAYS) if end > ends[-1]))
        pieces.append(solve_ivp(field, span, [past(span[0])], dense_output=True, rtol=tolerance, atol=tolerance).sol)
        ends.append(span[1])
    return np.array([past(day) for day in range(DAYS + 1)])


def quality(runs: Runs) -> dict[str, float]:
    exact = np.array([by_scipy(*setting, 1e-11) for setting in SETTINGS[:JUDGED]])
    return {"largest_error": float((np.abs(runs[:JUDGED] - exact) / exact.max(axis=1, keepdims=True)).max())}


def by_diffepi() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    model = de.DelaySEIR(de.Ramp(1.0, RATIO, *RAMP), initial_infectious=SEED, memory=20)

    @jax.jit
    @jax.vmap
    def run(setting: jax.Array) -> jax.Array:
        own = model.set(beta_before=setting[0], latent_delay=setting[1], quarantine_delay=setting[2])
        return POPULATION - de.simulate(own, DAYS, population=POPULATION, steps_per_day=2)["S"]

    run(SETTINGS).block_until_ready()
    report(lambda: np.asarray(run(SETTINGS)), quality)


if __name__ == "__main__":
    if sys.argv[1] == "diffepi":
        by_diffepi()
    else:
        report(lambda: np.array([by_scipy(*setting, 1e-5) for setting in SETTINGS]), quality)
