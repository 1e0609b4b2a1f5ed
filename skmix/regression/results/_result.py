"""What a fit keeps, beside its public attributes."""

import copy
from typing import Any, NamedTuple, Self

from ..._typing import Array
from ...inference._chains import ChainPlan
from ...inference._export import keeps_rows
from ..data._reading import Inputs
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

    @classmethod
    def of(
        cls,
        predictor: Any,
        estimates: dict[str, Any],
        inputs: Inputs,
        plan: ChainPlan,
        **fields: Any,
    ) -> Self:
        """Add what is kept of the inputs. The ``predictor`` has the methods of ``Predictor``."""
        rows = copy.deepcopy(inputs.rows) if keeps_rows(inputs.rows.X, plan) else None
        units = inputs.x_units, inputs.y_unit
        result = cls(predictor, estimates, [], *units, inputs.remembered_errors, rows)
        return result._replace(**fields)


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
