"""
Flag the outliers in a table
============================

Fit a line through the 20 points of Hogg, Bovy & Lang (2010), with all defaults.
"""

from skmix import OutlierRobustRegressor
from skmix.datasets import load_hogg2010
from skmix.plotting import RegressionDisplay

table = load_hogg2010()
X, y, y_err = table.data, table.target, table.y_err
model = OutlierRobustRegressor(random_state=0).fit(X, y, y_err=y_err)

print(model.summary(), end="\n\n")
for row in model.outliers_.nonzero()[0]:
    chance = model.outlier_proba_[row]
    print(f"row {row + 1}: x = {X[row, 0]:.0f}, y = {y[row]:.0f}, P(outlier) = {chance:.3f}")

RegressionDisplay.from_estimator(model, X, y, y_err=y_err).figure_.savefig("flag_outliers.png")
print("Saved flag_outliers.png")
