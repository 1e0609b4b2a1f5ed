"""
From standards to unknowns
==========================

Fit a dose-response curve to the standards of an ELISA, then read concentrations off it.

The standards are the first run of R's DNase data (Davidian & Giltinan 1995). One reading is spoilt
first, and the unknowns' readings are made up.
"""

import numpy as np

from skmix import OutlierRobustCurveRegressor
from skmix.plotting import RegressionDisplay


def logistic(X, blank, top, middle, steepness):
    return top + (blank - top) / (1 + (X[:, 0] / middle) ** steepness)


concentration = np.repeat(12.5 / 2.0 ** np.array([8, 6, 5, 4, 3, 2, 1, 0]), 2)[:, None]
first = [0.017, 0.121, 0.206, 0.377, 0.614, 1.019, 1.334, 1.730]
second = [0.018, 0.124, 0.215, 0.374, 0.609, 1.001, 1.364, 1.710]
density = np.column_stack([first, second]).ravel()
density[8] += 0.5

model = OutlierRobustCurveRegressor(logistic, p0=[0, 2, 3, 1], random_state=0)
print(model.fit(concentration, density).summary())

# %%
# An interval allows for the noise of one new reading, and for the doubt in the curve. The last
# reading is above the curve's plateau, so it gives only a lower limit.

unknowns = np.array([0.3, 0.9, 1.6, 3.0])
found, ends = model.predict_inverse(unknowns), model.predict_inverse_interval(unknowns)
for reading, estimate, (low, high) in zip(unknowns, found, ends, strict=True):
    print(f"density {reading}: {estimate:.2f} ng/ml, 90% interval {low:.2f} to {high:.2f}")

axes = RegressionDisplay.from_estimator(model, concentration, density).ax_
reach = np.abs(ends[:3].T - found[:3])
axes.errorbar(found[:3], unknowns[:3], xerr=reach, fmt="s", color="tab:green", label="unknowns")
axes.set(xlabel="DNase (ng/ml)", ylabel="optical density")
axes.legend()
