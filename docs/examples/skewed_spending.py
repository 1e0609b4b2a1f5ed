"""
Wide scatter is not outliers
============================

Food spending of 235 Belgian households (Engel 1857, as given in R's quantreg) scatters more as
income grows. The fit follows that, and flags no household.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skmix import OutlierRobustRegressor
from skmix.plotting import RegressionDisplay, ResidualDisplay

folder = Path(__file__).parent if "__file__" in globals() else Path()
table = np.genfromtxt(folder / "engel.csv", delimiter=",", names=True)
X, y = table["income"][:, None], table["y"]

# Households that are listed side by side are somewhat alike, so the intervals allow for that.
model = OutlierRobustRegressor(random_state=0).fit(X, y)
print(model.summary())

display = RegressionDisplay.from_estimator(model, X, y, inlier_band=True)
display.ax_.set(xlabel="income (francs)", ylabel="spending on food (francs)")
plt.savefig("skewed_spending.png")
ResidualDisplay.from_estimator(model, X, y).figure_.savefig("skewed_spending_residuals.png")
