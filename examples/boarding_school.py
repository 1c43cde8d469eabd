# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Influenza in a boarding school
#
# In January 1978, influenza swept through an English school of 763 boys. The British Medical Journal of 4 March 1978
# gave the number in bed on each day. How many boys did each case infect?

# %%
import matplotlib.pyplot as plt
import pandas as pd

import diffepi as de

de.cache_programs()

in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
table = pd.DataFrame({"region": "School", "date": pd.date_range("1978-01-22", periods=14), "in_bed": in_bed})
panel = de.read_cases(table.assign(population=763), series="in_bed")
panel

# %% [markdown]
# ## The model
#
# These are not new cases. They are a head count, so the series is the `Prevalence` of the compartment I. Nothing was
# done to stop the outbreak, so transmission is constant. A `Free` parameter is fitted, and a number stays fixed: here,
# one infectious boy on the day before the first count.

# %%
model = de.SIR(
    de.Constant(beta=de.Free(2.0, sd=1.0, bounds=(0, 10))),
    recovery_rate=de.Free(0.4, sd=0.5, bounds=(0.01, 5)),
    initial_infectious=1.0,
).set(in_bed=de.Prevalence("I"))
model

# %%
model.equations()

# %%
ax = model.diagram()

# %% [markdown]
# ## The fit

# %%
fit = de.fit(model, panel)
fit

# %%
ax = fit.plot()
ax.set(title="", ylabel="boys in bed")
plt.show()

# %% [markdown]
# The band is for the curve, so single counts may fall outside it. But the misses have a pattern, and the fit warns of
# it: the model empties the beds too early and then too slowly, because its boys recover at a constant rate.
#
# ## What do the data alone say?
#
# A profile fits again with R0 held at each of several values, here without the priors. The values below the dotted line
# form a 95% interval.

# %%
ax = de.plot(de.profile(fit, "r_before", priors=False))

# %% [markdown]
# ## What no one counted
#
# `best_model` has the fitted values fixed, and can be run like any other model.

# %%
run = de.simulate(fit.best_model("School"), 20, population=763)
ax = run.plot(series=["S", "I", "R"])
print(f"{run['R'][-1]:.0f} of 763 boys were infected, by this model.")

# %% [markdown]
# This model puts every infected boy in bed for exactly as long as he is infectious, and assumes that none was immune.
# Both assumptions bear on R0 and on that total, and no interval here covers them.
