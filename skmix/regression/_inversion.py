"""What a line or a curve answers about X, given y."""

from typing import Any, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._inputs._containers import Values
from .._inputs._options import check_between
from .._typing import Array
from .._warnings import default_errstate
from .data._reading import Inputs, read_inputs, recall_errors
from .results._inverse import Inverse
from .results._result import Result


class InverseMixin:
    """For a relation of one column."""

    _result: Result
    n_features_in_: int

    def _read_y(self, y: Any, y_err: Any) -> tuple[Inputs, Inverse]:
        check_is_fitted(self)
        result = self._result
        if self.n_features_in_ != 1:
            raise ValueError(
                f"X has {self.n_features_in_} columns, which one y cannot fix. Fit a single column."
            )
        if y is None or not np.ndim(y):
            raise ValueError(f"y={y!r} is not a sequence. Pass one value a row, such as [0.3].")
        if not len(y):
            raise ValueError(
                "y is empty, so there is nothing to read off. Pass at least one value."
            )
        table = Values(np.zeros((len(y), 1)), None, result.x_units)
        y_err = recall_errors(
            {"y_err": result.errors["y_err"], "x_err": None},
            {"y_err": y_err, "x_err": None},
            table.data.shape,
        ).get("y_err", y_err)
        inputs = read_inputs(table, y, y_unit=result.y_unit, y_err=y_err)
        return inputs, Inverse.of(result.predictor, cast(Array, result.x_knots))

    @default_errstate
    def predict_inverse(self, y: Any) -> Array:
        """Return the X at which the relation equals each y, as when reading off a calibration.

        X must be one column, and the relation monotone over the training rows.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            New measurements.

        Returns
        -------
        ndarray of shape (n_samples,)
            Infinite for a y that the relation never reaches, towards the side that comes nearest.
        """
        inputs, inverse = self._read_y(y, 0.0)
        return inputs.unmask(inverse.estimate(inputs.rows.y))

    @default_errstate
    def predict_inverse_interval(
        self, y: Any, coverage: float = 0.9, *, y_err: Any = None
    ) -> Array:
        """Return the X whose interval for a new inlier holds each y.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            New measurements, each of one reading.
        coverage : float, default=0.9
            The probability that an interval holds the true X.
        y_err : float or array-like of shape (n_samples,), optional
            Their errors, which are required if the fit had one for each row.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper ends, infinite on a side that y does not limit.
        """
        check_between("coverage", coverage, 0, 1)
        inputs, inverse = self._read_y(y, y_err)
        levels = np.array([1 - coverage, 1 + coverage]) / 2
        return inputs.unmask(inverse.interval(inputs.rows.y, inputs.rows.y_err, levels))
