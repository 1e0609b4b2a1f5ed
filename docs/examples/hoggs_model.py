"""
Hogg's own model and priors
===========================

The outliers are a background population, and every parameter has a stated prior. The slope's
Student-t is proportional to (1 + slope²)^(-3/2).
"""

import numpy as np
from scipy import stats

from skmix import OutlierRobustRegressor
from skmix.datasets import load_hogg2010
from skmix.plotting import CornerDisplay

priors = {
    "coef": stats.t(2, scale=2**-0.5),
    "intercept": stats.uniform(-2000, 4000),
    "outlier_fraction": stats.uniform(0, 1),
    "outlier_mean": stats.uniform(0, 700),
    "outlier_std": stats.loguniform(np.exp(-5), np.exp(5)),
}
table = load_hogg2010()
model = OutlierRobustRegressor(
    outlier_model="background", guard_leverage=False, priors=priors, random_state=0
)
model.fit(table.data, table.target, y_err=table.y_err)
print(model.summary())

CornerDisplay.from_estimator(model).figure_.savefig("hoggs_model.png")
