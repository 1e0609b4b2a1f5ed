"""
Errors on both axes
===================

Errors in X flatten a fitted slope. Given ``x_err``, the fit recovers the true one, here 1.
"""

import numpy as np

from skmix import OutlierRobustRegressor
from skmix.plotting import RegressionDisplay

generator = np.random.default_rng(0)
truth = generator.normal(0, 1, 150)
X = generator.normal(truth, 0.6)[:, None]
y = generator.normal(truth, np.hypot(0.3, 0.2))
y[:12] += generator.normal(0, 8, 12)

model = OutlierRobustRegressor(fit_scatter=True, random_state=0)
print(f"slope ignoring x_err: {model.fit(X, y, y_err=0.3).coef_[0]:.2f}")
print(model.fit(X, y, y_err=0.3, x_err=0.6).summary())

RegressionDisplay.from_estimator(model, X, y).figure_.savefig("errors_in_x.png")
