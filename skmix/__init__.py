"""Bayesian mixture models as scikit-learn estimators."""

from . import datasets, plotting
from ._precompile import precompile
from ._warnings import FitWarning
from .audit._estimator import TableAuditor
from .mixture._estimator import BayesianGaussianMixture1D
from .regression._scorer import log_predictive_scorer
from .regression.additive._estimator import OutlierRobustAdditiveRegressor
from .regression.curve._estimator import OutlierRobustCurveRegressor
from .regression.line._estimator import OutlierRobustRegressor

__version__ = "0.2.0"

#: For ``check_estimator(..., expected_failed_checks=)`` on the regressors.
EXPECTED_FAILED_CHECKS = {
    "check_regressors_no_decision_function": (
        "predict_proba gives each row's probability of being an outlier; membership=False hides it."
    )
}

#: The same for ``TableAuditor(contamination="auto")``. With a number, it passes every check.
AUDITOR_EXPECTED_FAILED_CHECKS = dict.fromkeys(
    ("check_outliers_fit_predict", "check_outliers_train"),
    'contamination="auto" flags nothing in clean data.',
)

__all__ = [
    "AUDITOR_EXPECTED_FAILED_CHECKS",
    "EXPECTED_FAILED_CHECKS",
    "BayesianGaussianMixture1D",
    "FitWarning",
    "OutlierRobustAdditiveRegressor",
    "OutlierRobustCurveRegressor",
    "OutlierRobustRegressor",
    "TableAuditor",
    "datasets",
    "log_predictive_scorer",
    "plotting",
    "precompile",
]

# Pickles then name the public path, which leaves the private modules free to move.
for _public in (
    BayesianGaussianMixture1D,
    FitWarning,
    OutlierRobustAdditiveRegressor,
    OutlierRobustCurveRegressor,
    OutlierRobustRegressor,
    TableAuditor,
):
    _public.__module__ = __name__
