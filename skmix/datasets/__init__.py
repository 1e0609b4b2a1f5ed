"""Small published tables, with their credit."""

from importlib import resources

import numpy as np
from sklearn.utils import Bunch

from .._typing import Array

__all__ = ["load_faithful", "load_galaxies", "load_hogg2010"]


def _read(name: str) -> Array:
    with (resources.files(__name__) / "data" / f"{name}.csv").open(encoding="utf-8") as file:
        return np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2)


def load_hogg2010() -> Bunch:
    """Load the 20 points of Hogg, Bovy & Lang (2010), table 1.

    Returns
    -------
    Bunch
        ``data`` of shape (20, 1); ``target`` and ``y_err`` of shape (20,); ``x_err`` and
        ``xy_corr`` of shape (20, 1); ``feature_names`` and ``DESCR``.
    """
    table = _read("hogg2010")
    return Bunch(
        data=table[:, [1]],
        target=table[:, 2].copy(),
        y_err=table[:, 3].copy(),
        x_err=table[:, [4]],
        xy_corr=table[:, [5]],
        feature_names=["x"],
        DESCR=(
            "Twenty points with errors in x and y and the correlation of the two. A few of the "
            "first rows lie far from the line that the rest follow.\n\nSource: Hogg, Bovy & Lang "
            "(2010), Data analysis recipes: Fitting a model to data, table 1."
        ),
    )


def load_faithful() -> Bunch:
    """Load 272 eruptions of the Old Faithful geyser (Härdle 1991).

    Returns
    -------
    Bunch
        ``data`` of shape (272, 2), the eruption's length and the wait for the next in
        minutes; ``feature_names`` and ``DESCR``.
    """
    return Bunch(
        data=_read("faithful"),
        feature_names=["eruptions", "waiting"],
        DESCR=(
            "The length of 272 eruptions of the Old Faithful geyser and the wait for the next "
            "one, in minutes.\n\nSource: Härdle (1991)."
        ),
    )


def load_galaxies() -> Bunch:
    """Load the velocities of 82 galaxies (Postman, Huchra & Geller 1986; Roeder 1990).

    Returns
    -------
    Bunch
        ``data`` of shape (82, 1), in km/s; ``feature_names`` and ``DESCR``.
    """
    return Bunch(
        data=_read("galaxies"),
        feature_names=["velocity"],
        DESCR=(
            "The velocities of 82 galaxies, in km/s. The 78th is 26960, which R's MASS package "
            "misprints.\n\nSource: Postman, Huchra & Geller (1986); Roeder (1990)."
        ),
    )
