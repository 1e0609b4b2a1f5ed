"""The picture of an audit: the worst rows, as a map of cells."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._inputs._categories import cell_labels, cell_values
from .._inputs._containers import is_pandas, list_columns
from .._inputs._options import check_count
from .._warnings import default_errstate
from ..audit._estimator import TableAuditor
from ..audit._pieces import as_table
from ._common import PLAIN, column_names, find_estimator, require

_MOST_COLUMNS = 20
# The most letters that are shown.
_NAME_LENGTH = 28
_VALUE_LENGTH = 10
_CELL_INCHES = 0.8, 0.27
_DARK = 0.6  # The probability from which a cell's text is white.


@dataclass(kw_only=True, eq=False, repr=False)
class AuditDisplay:
    """The worst rows of a table, with each cell coloured by its probability of being wrong.

    Cells that are missing or not judged are grey. Make one with :meth:`from_estimator`.

    Parameters
    ----------
    cell_proba : ndarray of shape (n_rows, n_columns)
        The cells' colours.
    values : list of list of str
        Their text.
    row_names, column_names : list of str
        For the axes.

    Attributes
    ----------
    ax_, figure_, image_, colorbar_ : matplotlib objects
        Where it is drawn.
    texts_ : list of Text
        The cells' values, row by row.
    """

    cell_proba: np.ndarray
    values: list[list[str]]
    row_names: list[str]
    column_names: list[str]

    @classmethod
    @default_errstate
    def from_estimator(cls, estimator: Any, X: Any, *, n_rows: int = 20, ax: Any = None) -> Self:
        """Draw a fitted auditor, or a pipeline that ends in one.

        Parameters
        ----------
        estimator : estimator
            The fit.
        X : table or array-like of shape (n_samples, n_features)
            The rows to judge. Of over 20 columns, those with the worst cells are drawn.
        n_rows : int, default=20
            How many rows to draw.
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        AuditDisplay
            With the data and the artists.
        """
        check_count("n_rows", n_rows, 1, 200)
        inner, X = find_estimator(estimator, X, TableAuditor, TableAuditor.__name__)
        found = inner._find(X := as_table(X))
        rows = np.argsort(-found.score, kind="stable")[:n_rows]
        worst = np.nan_to_num(found.cell_proba[rows], nan=-1).max(axis=0)
        shown = np.sort(np.argsort(-worst, kind="stable")[:_MOST_COLUMNS])
        (columns, _), names = list_columns(X) or ([], None), column_names(estimator, inner)
        return cls(
            cell_proba=found.cell_proba[np.ix_(rows, shown)],
            values=np.transpose([_texts(columns[each], rows) for each in shown]).tolist(),
            row_names=list(map(str, X.index[rows] if is_pandas(X) else rows)),
            column_names=[names[each] for each in shown],
        ).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        n_rows, n_columns = self.cell_proba.shape
        if ax is None:
            size = np.multiply(_CELL_INCHES, [n_columns, n_rows]) + np.array([3.0, 1.8])
            _, ax = require("matplotlib.pyplot").subplots(figsize=size, layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        colors = require("matplotlib").colormaps["Reds"].with_extremes(bad="0.88")
        self.image_ = ax.imshow(self.cell_proba, colors, vmin=0, vmax=1, aspect="auto")
        style = {"ha": "center", "va": "center", "fontsize": "small", **PLAIN}
        self.texts_ = []
        for (row, column), proba in np.ndenumerate(self.cell_proba):
            text = _shortened(self.values[row][column], _VALUE_LENGTH)
            color = "white" if proba > _DARK else "black"
            self.texts_.append(ax.text(column, row, text, color=color, **style))
        across, down = (
            [_shortened(each, _NAME_LENGTH) for each in names]
            for names in (self.column_names, self.row_names)
        )
        ax.xaxis.tick_top()
        ax.set_xticks(range(n_columns), across, rotation=35, ha="left", **PLAIN)
        ax.set_yticks(range(n_rows), down, **PLAIN)
        ax.set_ylabel("row, worst first")
        self.colorbar_ = self.figure_.colorbar(self.image_, ax=ax, label="probability of an error")
        return self


def _texts(column: Any, rows: np.ndarray) -> list[str]:
    if (values := cell_values(column)).dtype.kind == "f":
        return ["" if np.isnan(each) else f"{each:.6g}" for each in values[rows]]
    if values.dtype.kind == "M":
        return np.datetime_as_string(values[rows], "auto").tolist()
    labels, places = cell_labels(column)
    return [labels[each] or "" for each in places[rows]]


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
