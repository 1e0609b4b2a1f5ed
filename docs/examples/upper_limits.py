"""
Upper limits
============

Values under a detection threshold are reported as that threshold, with ``censored=-1`` and no
error bar. The true line is y = 1 + 2x.
"""

import numpy as np

from skmix import OutlierRobustRegressor
from skmix.plotting import RegressionDisplay

generator = np.random.default_rng(0)
X = generator.uniform(-2, 3, (70, 1))
y = generator.normal(1 + 2 * X[:, 0], np.hypot(0.4, 0.5))
y[:6] += generator.uniform(4, 9, 6)
threshold = generator.uniform(0, 1.5, 70)
undetected = y < threshold
y[undetected] = threshold[undetected]
rows = {"y_err": np.where(undetected, np.nan, 0.4), "censored": np.where(undetected, -1, 0)}

model = OutlierRobustRegressor(random_state=0).fit(X, y, **rows)
print(model.summary())

RegressionDisplay.from_estimator(model, X, y, **rows).figure_.savefig("upper_limits.png")
