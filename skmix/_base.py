"""What all estimators share: all-or-nothing fitting and the pickle format."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator

from ._warnings import warn

FORMAT_VERSION = 2


class BayesianEstimator(BaseEstimator):
    """Base class. Fitted state is arrays, numbers, strings, lists and dicts only."""

    _state: dict[str, Any]

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Restore every attribute if the block fails or is interrupted."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _forget_fit(self, keep: tuple[str, ...] = ()) -> None:
        for name in vars(self).keys() - keep:
            if name.endswith("_") or name in ("_state", "_stream"):
                delattr(self, name)

    def _column_names(self) -> list[str]:
        default = [f"x{index}" for index in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This estimator was saved in format {version} by a newer skmix; this one reads "
                f"formats up to {FORMAT_VERSION}. Upgrade skmix."
            )
        super().__setstate__(state)
        self._upgrade(version)

    def _upgrade(self, version: int) -> None:
        """Bring the state of an estimator saved in an earlier format up to date."""


def warn_unconverged_chains(failure: str, prefix: str = "", also: str = "") -> None:
    warn(
        f"{prefix}The chains have not converged: {failure}. Raise n_draws, n_warmup or thin{also}.",
        ConvergenceWarning,
    )


def warn_unconverged_optimiser(max_iter: int, prefix: str = "") -> None:
    warn(
        f"{prefix}The optimiser did not converge within max_iter={max_iter} iterations. "
        "Raise max_iter or tol.",
        ConvergenceWarning,
    )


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
