"""The constructor's choices of model, checked against the rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._inputs._options import check_choice, check_priors
from ..._inputs._per_row import require, warn_if_normalised
from ..._inputs._priors import PROBABILITY, Measure, read_prior
from ...inference._priors import Prior
from ._reading import Inputs
from ._rows import Rows

NUISANCE_NAMES = ("scatter", "outlier_fraction", "outlier_mean", "outlier_std")

FLEXIBLE = "flexible"
COUNTS = "counts"
STUDENT = "student"
NORMAL = "normal"
TWO_NORMALS = "two normals"
THREE_NORMALS = "three normals"

_SERIES_CHOICES = ("auto", "correct", "warn", "ignore")

Priors = dict[str, list[Prior]]  # The user's, in the data's units.


class ModelOptions(NamedTuple):
    """The first three are None where the evidence is to choose."""

    varying: bool | None
    shape: str | None
    background: bool | None
    outlier_shapes: tuple[str, ...]  # That it may choose from, the simplest first.
    guard_leverage: bool
    fit_scatter: bool
    priors: Priors | None  # None for flat priors.
    has_default_outliers: bool  # Whoever states their distribution gets two components exactly.
    serial_correlation: str
    may_approximate: bool  # Whether the user has named nothing that needs an exact relation.
    with_scatter: "ModelOptions | None" = None  # If the evidence may add a scatter.


def check_model_options(estimator: Any, relation_names: Sequence[str]) -> None:
    check_choice("scatter_model", estimator.scatter_model, ("auto", "constant", "varying"))
    check_choice("noise_shape", estimator.noise_shape, ("auto", "normal", FLEXIBLE, COUNTS))
    check_choice("outlier_model", estimator.outlier_model, ("auto", "residual", "background"))
    check_choice("fit_scatter", estimator.fit_scatter, ("auto", True, False))
    check_choice("serial_correlation", estimator.serial_correlation, _SERIES_CHOICES)
    check_choice("guard_leverage", estimator.guard_leverage, (True, False))
    check_choice("membership", estimator.membership, (True, False))
    check_priors(estimator.priors, ("flat",), (*relation_names, *NUISANCE_NAMES))
    if estimator.priors == "flat" and estimator.backend not in ("auto", "em"):
        raise ValueError(
            f'priors="flat" has no proper posterior for backend={estimator.backend!r} to sample. '
            'Use backend="em", or priors=None.'
        )


def read_model_options(
    estimator: Any, inputs: Inputs, relation_measures: dict[str, Measure]
) -> ModelOptions:
    rows, counted = inputs.rows, inputs.rows.weight > 0
    if not counted.any():
        raise ValueError("Every row is masked or has zero sample_weight. Leave some to fit.")
    if rows.censored is not None and rows.censored[counted].all():
        raise ValueError(
            "censored marks every row as a limit, and limits alone do not fix a relation. "
            "Include measured rows, with censored=0."
        )
    fit_scatter = estimator.fit_scatter
    is_rich = estimator.scatter_model == "varying" or estimator.noise_shape in (FLEXIBLE, COUNTS)
    if fit_scatter == "auto":
        fit_scatter = is_rich or not ((rows.y_err > 0) | ~counted).all()
    if is_rich and not fit_scatter:
        raise ValueError(
            f'scatter_model="{estimator.scatter_model}" and noise_shape="{estimator.noise_shape}" '
            "describe a fitted scatter, but fit_scatter=False. Set fit_scatter=True, or leave both "
            'at "auto".'
        )
    if not fit_scatter:
        require_width(rows, counted)
    background, priors = estimator.outlier_model == "background", None
    if estimator.priors != "flat":
        warn_if_normalised(rows.weight)
        measures = {
            **relation_measures,
            "scatter": Measure(inputs.y_unit, is_difference=True),
            "outlier_fraction": PROBABILITY,
            "outlier_mean": Measure(inputs.y_unit, is_difference=not background),
            "outlier_std": Measure(inputs.y_unit, is_difference=True),
        }
        given = estimator.priors or {}
        priors = {name: read_prior(name, given[name], measures[name]) for name in given}
    if priors and "scatter" in priors and not fit_scatter:
        raise ValueError(
            "priors has 'scatter', but no scatter is fitted. Set fit_scatter=True, or remove it."
        )
    is_published = priors is None or background  # It stays the plain mixture.
    has_default_outliers = not (is_published or {"outlier_mean", "outlier_std"} & set(priors or ()))
    chooses_outliers = has_default_outliers and estimator.outlier_model == "auto"
    is_gibbs = estimator.backend == "gibbs"
    varying = {"auto": None, "constant": False, "varying": True}[estimator.scatter_model]
    shape = None if estimator.noise_shape == "auto" else estimator.noise_shape
    is_open = chooses_outliers and varying is None and shape is None and not priors
    is_open &= estimator.backend in ("auto", "em") and rows.x_err is None and rows.censored is None
    if is_published or is_gibbs:
        varying, shape = bool(varying), shape or NORMAL
    splits = () if is_gibbs else (TWO_NORMALS, THREE_NORMALS)
    options = ModelOptions(
        varying,
        shape,
        None if chooses_outliers else background,
        (STUDENT, NORMAL, *splits) if chooses_outliers else (NORMAL,),
        bool(estimator.guard_leverage),
        True,
        priors,
        has_default_outliers,
        estimator.serial_correlation,
        is_open,
    )
    if fit_scatter:
        return options
    may_add = estimator.fit_scatter == "auto" and not is_published
    return options._replace(
        varying=False,
        shape=NORMAL,
        fit_scatter=False,
        may_approximate=False,
        with_scatter=options if may_add else None,
    )


def require_width(rows: Rows, counted: Any) -> None:
    """Refuse a measurement with no error bar, which without a scatter has no density."""
    errors = np.broadcast_to(rows.y_err, len(rows.y))
    exempt = np.logical_not(counted) | (False if rows.censored is None else rows.censored != 0)
    fix = "Pass a positive y_err, or fit with fit_scatter=True."
    require(
        "y_err", errors, (errors > 0) | exempt, "is zero or missing, with no scatter fitted", fix
    )
