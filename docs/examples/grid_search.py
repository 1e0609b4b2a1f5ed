"""
Choose a polynomial, then flag its outliers
===========================================

R² on a test fold is ruled by that fold's outliers, so the search uses the log predictive
density. Metadata routing takes each fold's ``y_err`` to the fit and to the scorer.
"""

import numpy as np
import sklearn
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skmix import OutlierRobustRegressor, log_predictive_scorer
from skmix.plotting import RegressionDisplay

generator = np.random.default_rng(0)
x, y_err = generator.uniform(-2, 2, 150), generator.uniform(0.2, 0.5, 150)
y = generator.normal(x**3 - 2 * x, y_err)
bad = generator.random(150) < 0.2
y[bad] += generator.normal(0, 6, bad.sum())
X = x[:, None]

pipeline = make_pipeline(
    PolynomialFeatures(include_bias=False), OutlierRobustRegressor(fit_scatter=True, random_state=0)
)
search = GridSearchCV(
    pipeline, {"polynomialfeatures__degree": [1, 3, 5, 7]}, scoring=log_predictive_scorer
)
with sklearn.config_context(enable_metadata_routing=True):
    search.fit(X, y, y_err=y_err)
    flagged = search.best_estimator_.predict_proba(X, y=y, y_err=y_err)[:, 1] > 0.5
print(search.best_params_)
print(f"{flagged.sum()} rows flagged, {flagged[bad].sum()} of them among the {bad.sum()} spoiled")

RegressionDisplay.from_estimator(search, X, y, y_err=y_err).figure_.savefig("grid_search.png")
