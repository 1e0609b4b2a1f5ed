"""What all estimators share: all-or-nothing fitting and the pickle format."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from ._inputs._containers import is_dask
from ._pickling import FORMAT_VERSION, Schema, from_plain, to_plain
from ._warnings import warn


class BayesianEstimator(BaseEstimator):
    """Base class. A pickle holds only arrays, numbers, strings, lists and dicts."""

    _typed_state: ClassVar[dict[str, Any]]  # The private fitted attributes, and their types.
    _schema: ClassVar[Schema]  # How the classes in those are stored.
    _per_cell: ClassVar[tuple[str, ...]]  # The arguments that are shaped like X.

    def _upgrade(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Return the plain state of an earlier format in the present one."""
        raise NotImplementedError

    def _shareable(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the state without the training rows, since pickles get shared."""
        raise NotImplementedError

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
            if name.endswith("_") or name in self._typed_state:
                delattr(self, name)

    def _column_names(self) -> list[str]:
        default = [f"x{index}" for index in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        # A lazy result's graph may hold the data.
        state = {
            name: value
            for name, value in self._shareable(super().__getstate__()).items()
            if not (name.endswith("_") and is_dask(value))
        }
        plain = {
            name: to_plain(state[name], self._schema) for name in self._typed_state.keys() & state
        }
        return {**state, **plain, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This estimator was saved in format {version} by a newer skmix; this one reads "
                f"formats up to {FORMAT_VERSION}. Upgrade skmix."
            )
        state = self._upgrade(state, version)
        if version < FORMAT_VERSION:
            state.setdefault("lazy", False)
        for name in self._typed_state.keys() & state.keys():
            state[name] = from_plain(self._typed_state[name], state[name], self._schema)
        super().__setstate__(state)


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
