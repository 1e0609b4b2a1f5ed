"""What a fit keeps, beside its public attributes."""

from typing import Any, NamedTuple

from ..._typing import Array
from ..data._rows import Rows
from ._predictor import Predictor


class Result(NamedTuple):
    predictor: Predictor
    estimates: dict[str, Any]
    cautions: list[str]
    x_units: list[str | None]
    y_unit: list[str | None]
    errors: dict[str, Any]  # As ``Inputs.remembered_errors``.
    rows: Rows | None  # The user's, if they are few enough to keep for ArviZ.
    parameter_names: list[str] | None = None  # Of a curve.
    n_rows: int = 0  # That were not masked,
    n_flagged: int = 0  # and those of them that are outliers.
    is_reshuffled: bool = False  # Whether they came from Dask in an order that cannot be repeated.
    x_knots: Array | None = None  # Some values of X, with its ends, if it is one column.
    notes: tuple[str, ...] = ()  # What the fit noticed or changed, for the summary.


def describe_choice(result: Result) -> dict[str, Any]:
    """Return the attributes that say which model was used, and what is wrong with it."""
    predictor = result.predictor
    is_constant = not (predictor.scatter_covariates or predictor.count_step)
    return {
        "scatter_model_": "constant" if is_constant else "varying",
        "noise_shape_": predictor.noise_shape,
        "outlier_model_": "background" if predictor.has_background else "residual",
        "cautions_": list(result.cautions),
    }
