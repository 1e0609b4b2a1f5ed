"""A fitted regression as a table, and as ArviZ data."""

from typing import Any

import numpy as np

from ...inference._export import export_to_arviz
from ...inference._summary import Summary, SummaryRow, format_summary


def summarise(estimator: Any) -> Summary:
    labels = dict.fromkeys(("coef", "params"), estimator._line_labels())
    labels["x_mean"] = estimator._column_names()
    rows = []
    for name, draws in estimator.posterior_.items():
        if name == "x_covariance" or (name in ("scatter", "intercept") and not draws.any()):
            continue
        figures = estimator._result.estimates[name], estimator.rhat_[name], estimator.ess_[name]
        for index in np.ndindex(draws.shape[2:]):
            label = f"{name}[{labels[name][index[0]]}]" if index else name
            estimate, rhat, ess = (float(np.asarray(figure)[index]) for figure in figures)
            rows.append(SummaryRow(label, estimate, draws[(..., *index)], rhat, ess))
    n_rows = np.count_nonzero(~np.isnan(estimator.outlier_proba_))
    title = (
        f"{type(estimator).__name__} ({estimator.backend_}): "
        f"{np.count_nonzero(estimator.outliers_)} of {n_rows} rows flagged as outliers"
    )
    notes = [] if estimator.converged_ else ["The fit has not converged."]
    notes += estimator._result.cautions
    return format_summary(title, rows, notes, sampled=estimator.backend_ != "em")


def export(estimator: Any) -> Any:
    result, names = estimator._result, estimator._column_names()
    dims = {"coef": ["feature"], "params": ["parameter"], "y": ["row"], "x_mean": ["feature"]}
    dims["x_covariance"] = ["feature", "other_feature"]
    coords = {"feature": names, "other_feature": names, "parameter": estimator._line_labels()}
    varying = {name: draws for name, draws in estimator.posterior_.items() if np.ptp(draws) > 0}
    if result.rows is None:
        return export_to_arviz(varying, dims, coords, None, None)
    counted, predictor = result.rows.weight > 0, result.predictor
    rows = result.rows.take(counted)
    coords["row"] = np.flatnonzero(~np.isnan(estimator.outlier_proba_))[counted]
    pointwise = predictor.log_densities(rows, predictor.draws, np.transpose).T * rows.weight
    pointwise = pointwise.reshape(*estimator.posterior_["scatter"].shape, -1)
    return export_to_arviz(varying, dims, coords, {"y": rows.y}, {"y": pointwise})
