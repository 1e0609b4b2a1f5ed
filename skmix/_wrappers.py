"""Looking through scikit-learn's meta-estimators."""

from typing import Any

from sklearn.frozen import FrozenEstimator


def unwrap(estimator: Any) -> tuple[Any, list[Any]]:
    """Return the estimator inside any searches, pipelines and freezers, and the steps before it."""
    transformers = []
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "steps"):
            *before, estimator = (step for _, step in estimator.steps)
            transformers += [step for step in before if hasattr(step, "transform")]
        else:
            return estimator, transformers


def transformed(transformers: list[Any], X: Any) -> Any:
    for transformer in transformers:
        X = transformer.transform(X)
    return X
