"""
A peak through 30% outliers
===========================

Any function in the style of ``curve_fit`` can take the line's place, from a rough guess.
"""

import numpy as np

from skmix import OutlierRobustCurveRegressor
from skmix.plotting import RegressionDisplay


def peak(X, height, center, width, baseline):
    return baseline + height * np.exp(-0.5 * ((X[:, 0] - center) / width) ** 2)


generator = np.random.default_rng(0)
X = np.linspace(0, 10, 200)[:, None]
y = generator.normal(peak(X, 4, 6, 0.5, 1), 0.15)
bad = generator.random(200) < 0.3
y[bad] = generator.uniform(-2, 8, bad.sum())

model = OutlierRobustCurveRegressor(peak, p0=[1, 5, 1, 0], random_state=0).fit(X, y)
print(model.summary())

RegressionDisplay.from_estimator(model, X, y).figure_.savefig("peak_on_a_baseline.png")
