"""Applying a series' widening to the shared coefficients. A group's own keep their width."""

import numpy as np

from ..._typing import Array
from ..data._rows import Rows
from ..data._scaling import take_logarithms
from ..results._predictor import Predictor
from ..results._series import shared_information
from ._relation import Additive


def shared_at(relation: Additive, rows: Rows, predictor: Predictor, correlation: float) -> Array:
    link, gaussian, likelihood = relation.link, relation.gaussian, predictor.likelihood
    judged = take_logarithms(relation.summarise(rows, True), link.smallest)
    judged, unit = predictor.standardiser.apply(judged), predictor.standardiser.scaling.y_scale
    trust = rows.weight * (likelihood.shares(judged, predictor.point).either() < 0.5)
    (roots,) = np.sqrt(trust / likelihood.moments(judged, predictor.point).variance)
    total = np.zeros(gaussian.root.shape)
    for part, design in relation.basis.designs(rows.X):
        slopes = link.value(gaussian.means(design)) if link.is_log else 1.0
        factors = slopes * roots[part] * link.unit / unit
        total += shared_information(gaussian.scores(design) * factors[:, None], correlation)
    return total


def widened(relation: Additive, coefficients: Array, matrix: Array) -> tuple[Additive, Array]:
    """Rows are judged as before, since the fit is as near to them as it was."""
    mean, root = relation.gaussian.mean, relation.gaussian.root
    offsets = (coefficients - mean) @ (root @ matrix @ np.linalg.pinv(root)).T
    return relation._replace(widening=matrix), mean + offsets
