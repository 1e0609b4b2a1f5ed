"""
Audit a table
=============

Which body masses of 342 penguins do not fit their other measurements? The table has text columns
and missing values, and goes in as it is. Two slips of the pen are added first.

The data are by Gorman, Williams & Fraser (2014), from R's palmerpenguins (CC0).
"""

from pathlib import Path

import pandas as pd

from skmix import OutlierRobustAdditiveRegressor
from skmix.plotting import TermDisplay

folder = Path(__file__).parent if "__file__" in globals() else Path()
X = pd.read_csv(folder / "penguins.csv")
y = X.pop("body_mass_g").copy()
y[20] /= 10
y[200] -= 2000

model = OutlierRobustAdditiveRegressor(random_state=0).fit(X, y)
print(model.summary(), end="\n\n")
print(model.outlier_report(X, y).head().round(2))

# %%
# Each panel is one term. The rows that are flagged stand apart in all of them.

TermDisplay.from_estimator(model, X, y).figure_.savefig("audit_a_table.png")
print("Saved audit_a_table.png")
