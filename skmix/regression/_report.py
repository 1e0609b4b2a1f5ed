"""What a fitted regression says about itself: cautions and the summary."""

from typing import Any

import numpy as np

from ..inference._summary import (
    Summary,
    SummaryRow,
    describe_overstatement,
    describe_rival_modes,
    format_summary,
)
from ._fit import Fit

_OVERSTATEMENTS = {
    "y_err": ("the residuals", "outliers go unflagged and intervals are too wide"),
    "x_err": ("the spread of X itself", "the slopes are overcorrected"),
}


def cautions(fit: Fit) -> list[str]:
    found = []
    if fit.excess_scatter is not None:
        found.append(
            f"The rows scatter about {fit.excess_scatter:.1f} times as much as their error bars "
            "allow, so good rows may be flagged and intervals are too narrow. Check y_err, or "
            "set fit_scatter=True."
        )
    for name, factor in fit.overstated_errors.items():
        found.append(describe_overstatement(name, factor, *_OVERSTATEMENTS[name]))
    if rivals := describe_rival_modes(fit.line_weights, "relation", fit.backend != "em"):
        found.append(f"{rivals} To choose one, mark trusted rows with outlier_prior.")
    return found


def summarise(estimator: Any) -> Summary:
    labels = dict.fromkeys(("coef", "params"), estimator._line_labels())
    labels["x_mean"] = estimator._column_names()
    rows = []
    for name, draws in estimator.posterior_.items():
        if name == "x_covariance" or (name in ("scatter", "intercept") and not draws.any()):
            continue
        figures = estimator._state["estimates"][name], estimator.rhat_[name], estimator.ess_[name]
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
    notes += estimator._state["cautions"]
    return format_summary(title, rows, notes, sampled=estimator.backend_ != "em")
