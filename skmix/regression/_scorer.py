"""The scorer for model selection."""

from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from .._chunked._methods import summarise_chunks
from .._inputs._per_row import read_weights, require_rows_to_score
from .._typing import Array
from .._warnings import default_errstate
from .._wrappers import transformed, unwrap
from ..inference._averaging import sum_unmasked

_METADATA = ("sample_weight", "y_err", "outlier_prior", "x_err", "xy_corr", "censored")


def _sums(estimator: Any, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> Array:
    """Return the sums of the weighted log-densities and of the weights."""
    densities = estimator.log_predictive_density(X, y, **per_row)
    weights = read_weights(sample_weight, len(densities), is_part=True)
    return sum_unmasked(densities, None if weights is None else weights.data)


class LogPredictiveScorer:
    """Score a fitted regression by its mean log predictive density; higher is better.

    Pass it as ``scoring=``. Unlike R², it is not ruled by a test fold's outliers. It looks
    through pipelines and searches, skips masked rows, and with metadata routing on it asks
    for ``sample_weight``, ``y_err``, ``outlier_prior``, ``x_err``, ``xy_corr`` and ``censored``.
    """

    @default_errstate
    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None, **per_row: Any
    ) -> float:
        estimator, transformers = unwrap(estimator)
        if not hasattr(estimator, "log_predictive_density"):
            raise TypeError(
                f"log_predictive_scorer cannot score {type(estimator).__name__}, which has no "
                "log_predictive_density. Use a skmix regressor, alone or at a Pipeline's end."
            )
        given = {"X": transformed(transformers, X), "y": y, "sample_weight": sample_weight}
        total, weight = np.sum(summarise_chunks(estimator, _sums, given | per_row), axis=0)
        require_rows_to_score(weight)
        return float(total / weight)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="log_predictive_scorer")
        for name in _METADATA:
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Answer the question that searches put to each of several scorers."""
        return True

    def __repr__(self) -> str:
        return "log_predictive_scorer"

    def __reduce__(self) -> str:
        return "log_predictive_scorer"


log_predictive_scorer = LogPredictiveScorer()
log_predictive_scorer.__module__ = "skmix"
