"""What the displays share: optional imports, colours and finding the estimator."""

import importlib
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._typing import Array
from .._wrappers import transformed, unwrap

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARGIN = 0.05  # Lines go this share of the data's range beyond it.
# A column's name is not a formula, whatever dollar signs it holds.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"skmix.plotting needs {module.partition('.')[0]}, from the plot extra. Run pip "
            'install matplotlib corner, or pip install ".[plot]" in a checkout of skmix.'
        ) from error


def get_axes(ax: Any) -> Any:
    return require("matplotlib.pyplot").subplots(layout="constrained")[1] if ax is None else ax


def label_axes(ax: Any, x_label: str, y_label: str) -> None:
    ax.set_xlabel(x_label, **PLAIN)
    ax.set_ylabel(y_label, **PLAIN)


def find_estimator(estimator: Any, X: Any, kind: Any, wanted: str) -> tuple[Any, Any]:
    """Return the fitted estimator inside any pipeline or search, and X as it receives it."""
    inner, transformers = unwrap(estimator)
    if not isinstance(inner, kind):
        raise TypeError(
            f"estimator is a {type(inner).__name__}, which this display cannot draw. Pass a fitted "
            f"{wanted}, alone or at the end of a Pipeline."
        )
    check_is_fitted(inner)
    return inner, None if X is None else transformed(transformers, X)


def column_names(estimator: Any, inner: Any) -> list[str]:
    """Name the inner estimator's columns, asking the pipeline if it passed on a bare array."""
    names, (_, transformers) = None, unwrap(estimator)
    if transformers and not hasattr(inner, "feature_names_in_"):
        with suppress(AttributeError):
            for transformer in transformers:
                names = transformer.get_feature_names_out(names)
            return list(np.asarray(names))
    return inner._column_names()


def column_index(names: list[str], column: int | str) -> int:
    if column in names:
        return names.index(str(column))
    if column not in range(len(names)):
        raise ValueError(
            f"column={column!r} is not a column. Use a name from {names}, or its position."
        )
    return int(column)


def shade_points(ax: Any, x: Array, y: Array, outlier_proba: Array) -> Any:
    size = np.clip(350 / np.sqrt(len(x)), 4, 40)
    style = {"cmap": "cividis", "vmin": 0, "vmax": 1, "edgecolors": "black", "linewidths": 0.5}
    return ax.scatter(x, y, s=size, c=outlier_proba, zorder=3, **style)
