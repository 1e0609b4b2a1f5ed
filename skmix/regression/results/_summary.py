"""A fitted regression as a table, and as ArviZ data."""

from typing import Any

import numpy as np

from ..._typing import Array
from ...inference._export import export_to_arviz
from ...inference._summary import Summary, SummaryRow, format_summary
from ..data._options import COUNTS
from ..data._rows import Rows
from ..model.parts._scatter import FITTED

# Nearer the normal, a histogram shows no difference.
_VISIBLE_SKEW = 0.2
_VISIBLE_TAIL = 0.75


def summarise(estimator: Any) -> Summary:
    labels = dict.fromkeys(("coef", "params"), estimator._relation_labels())
    labels["x_mean"] = estimator._column_names()
    covariates, rows = estimator._result.predictor.scatter_covariates, []
    labels["scatter_coef"] = [
        "fitted" if each == FITTED else labels["x_mean"][each] for each in covariates
    ]
    labels["scatter_coef"] = [
        f"{index}: {name}" for index, name in enumerate(labels["scatter_coef"])
    ]
    for name, draws in estimator.posterior_.items():
        if name == "x_covariance" or (name in ("scatter", "intercept") and not draws.any()):
            continue
        figures = estimator._result.estimates[name], estimator.rhat_[name], estimator.ess_[name]
        for index in np.ndindex(draws.shape[2:]):
            label = f"{name}[{labels[name][index[0]]}]" if index else name
            estimate, rhat, ess = (float(np.asarray(figure)[index]) for figure in figures)
            rows.append(SummaryRow(label, estimate, draws[(..., *index)], rhat, ess))
    title = (
        f"{type(estimator).__name__} ({estimator.backend_}): "
        f"{estimator._result.n_flagged} of {estimator._result.n_rows} rows flagged as outliers"
    )
    notes = [*estimator._describe_relation(), _describe_model(estimator, covariates)]
    notes += estimator._result.notes
    notes += [] if estimator.converged_ else ["The fit has not converged."]
    if count := getattr(estimator, "n_divergences_", 0):
        notes.append(f"{count:,} of the sampler's trajectories diverged.")
    notes += estimator._result.cautions
    return format_summary(title, rows, notes, sampled=estimator.backend_ != "em")


def _describe_model(estimator: Any, covariates: list[int]) -> str:
    if own := getattr(estimator._result.predictor, "description", None):
        return own
    estimates, names = estimator._result.estimates, estimator._column_names()
    width = "a constant scatter" if estimator.scatter_ else "the stated errors alone"
    if covariates:
        listed = (
            "the fitted value" if each == FITTED else names[each]
            for each in dict.fromkeys(covariates)
        )
        width = f"a scatter that varies with {' and '.join(listed)}"
    shape = "normal"
    if "noise_skew" in estimates:
        skew, traits = estimates["noise_skew"], []
        if abs(skew) > _VISIBLE_SKEW:
            traits.append("skewed upwards" if skew > 0 else "skewed downwards")
        if estimates["noise_tail"] < _VISIBLE_TAIL:
            traits.append("heavy-tailed")
        shape = " and ".join(traits) or "nearly normal"
    if estimator.noise_shape_ == COUNTS:
        step = estimator._result.predictor.count_step
        shape = f"like that of counts in steps of {step:.3g}"
        width = "more than Poisson's scatter" if covariates else "Poisson's scatter"
    outliers = (
        "are a background, unrelated to X"
        if estimator.outlier_model_ == "background"
        else "follow the relation"
    )
    if "outlier_split" in estimates:
        outliers += ", flatter than a normal"
    return f"The inliers' noise is {shape}, with {width}. Outliers {outliers}."


def export(estimator: Any, given: Rows | None, mask: Array | None) -> Any:
    """Return the draws as ArviZ data.

    ``given`` are the rows for the log-likelihood, less those that ``mask`` marks.
    """
    result, names = estimator._result, estimator._column_names()
    dims = {"coef": ["feature"], "params": ["parameter"], "y": ["row"], "x_mean": ["feature"]}
    dims["x_covariance"] = ["feature", "other_feature"]
    coords = {"feature": names, "other_feature": names, "parameter": estimator._relation_labels()}
    if coords["parameter"] != names:
        dims["coef"] = ["parameter"]
    draws = estimator.posterior_.items()
    varying = {name: each for name, each in draws if each.size and np.ptp(each) > 0}
    if given is None:
        return export_to_arviz(varying, dims, coords, None, None)
    counted, predictor = given.weight > 0, result.predictor
    rows = given.take(counted)
    coords["row"] = (np.arange(len(counted)) if mask is None else np.flatnonzero(~mask))[counted]
    pointwise = predictor.log_densities(rows, predictor.draws) * rows.weight
    pointwise = pointwise.reshape(*estimator.posterior_["scatter"].shape, -1)
    return export_to_arviz(varying, dims, coords, {"y": rows.y}, {"y": pointwise})
