"""What a fit keeps, beside its public attributes."""

from typing import Any, NamedTuple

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
