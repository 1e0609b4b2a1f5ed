"""What a block of standardised rows gets from one set of points, and how sure that is."""

import math
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ..._numerics._normal import NORMAL_SHAPE, Shape
from ..._numerics._quantiles import Components, rough_quantiles
from ..._typing import Array, Draws
from ...inference._averaging import Condensed
from ..data._options import STUDENT, THREE_NORMALS, TWO_NORMALS
from ..data._rows import Rows
from ..model._density import Sums
from ..model._likelihood import SHAPES, Likelihood
from ..model.parts._outlier_shape import StudentOutliers

_N_PARTS = {TWO_NORMALS: 2, THREE_NORMALS: 3}
# The estimated errors that may pass. Each is about a tenth of what is promised, since the worst of
# many rows is that many times its estimate.
_PROBABILITY_ERROR = 1e-3
_LOG_DENSITY_ERROR = 2e-3
_WIDTH_ERROR = 1.6e-3
_CENTRAL_BEND = 2.5  # Near the median a tail hardly varies with the width, and yet bends with it.
_SCATTER_ERROR = 1e-3
# A few points could all miss the draws under which a row is an inlier. That is ruled out if it is
# _OUT_OF_REACH sd away, or if its standardised residual has an error under _RESIDUAL_ERROR.
_OUT_OF_REACH = 5.5
_RESIDUAL_ERROR = 0.015
# No point may hold much more than _TOP_SHARE of a term, unless the term is a negligible share of
# the density.
_TOP_SHARE = 0.1
_UNSEEN_SHARE = 1e-15
# The relative error in a tail's mass before a last Newton step: for a few points, and for all
# draws.
_QUANTILE_TOLERANCE = 0.02
_WHOLE_TOLERANCE = 1e-4
_SMALLEST_DENSITY = 1e-100  # Under this, squares are cut off.


class Averaged(NamedTuple):
    values: Array  # The first axis is over the rows.
    is_sure: Array


class Gross(NamedTuple):
    """The share of gross errors seen in the fit, and the mean and sd of their residuals."""

    fraction: float
    mean: float
    std: float


def average_shares(likelihood: Likelihood, rows: Rows, points: Condensed) -> Averaged:
    """Return the columns of ``Shares``."""
    sums, _ = likelihood.sums(rows, points.draws, points.weights)
    inlier = 1 - sums.outlier_share - sums.gross_share
    spread = np.sqrt(np.add(*_relative_variances(sums)))
    smaller = np.minimum(inlier, 1 - inlier)
    # Beside a short tail, a few draws can make most of a probability.
    std = points.std(sums.outlier_share, sums.outlier_share_square)
    spread = np.fmax(spread, std / np.maximum(smaller, _PROBABILITY_ERROR / 10))
    error = smaller * points.error(spread)
    is_sure = (error < _PROBABILITY_ERROR) & _is_covered(sums, points)
    return Averaged(np.column_stack([sums.outlier_share, sums.gross_share]), is_sure)


def average_log_density(
    likelihood: Likelihood, gross_share: float, rows: Rows, points: Condensed
) -> Averaged:
    sums, relation = likelihood.sums(rows, points.draws, points.weights)
    logs = likelihood.with_gross_tails(
        rows, np.log(sums.inlier + sums.outlier), relation, gross_share
    )
    of_inlier, of_outlier = (points.error(np.sqrt(each)) for each in _relative_variances(sums))
    density = np.exp(logs)
    error = (sums.inlier * of_inlier + sums.outlier * of_outlier) / density
    is_sure = (error < _LOG_DENSITY_ERROR) & (density > _SMALLEST_DENSITY)
    is_unseen = sums.outlier < _UNSEEN_SHARE * density
    is_sure &= is_unseen | _is_shared(sums.outlier, sums.outlier_square, points)
    return Averaged(logs, is_sure & _is_covered(sums, points))


def _relative_variances(sums: Sums) -> tuple[Array, Array]:
    """Return the variance of the inliers' and of the outliers' density, each over its mean."""
    inlier, outlier = (
        np.fmax(square / np.maximum(mean, _SMALLEST_DENSITY) ** 2 - 1, 0.0)
        for mean, square in ((sums.inlier, sums.inlier_square), (sums.outlier, sums.outlier_square))
    )
    # At its top the density hardly varies, however much it bends.
    return inlier + _residual_variance(sums), outlier


def _residual_variance(sums: Sums) -> Array:
    return np.maximum(sums.z_square - sums.z**2, 0.0)


def _is_covered(sums: Sums, points: Condensed) -> Array:
    """Tell the rows for which the points cannot have missed the draws that matter."""
    variance = _residual_variance(sums)
    is_far = sums.z**2 > _OUT_OF_REACH**2 * (1 + variance)
    # Beside a short tail, the density can vary far more than the residual.
    is_shared = _is_shared(sums.inlier, sums.inlier_square, points)
    return is_far | (is_shared & (points.error(np.sqrt(variance)) < _RESIDUAL_ERROR))


def _is_shared(mean: Array, square: Array, points: Condensed) -> Array:
    """Whether a density is spread over the points. If not, a draw left out may hold far more."""
    return points.is_whole | (square < (1 + _TOP_SHARE * len(points.weights)) * mean**2)


def average_scatter(likelihood: Likelihood, rows: Rows, points: Condensed) -> Averaged:
    each = points.draws["scatter"][:, None] * likelihood.relative_scatter(rows, points.draws)
    mean = points.weights @ each
    return Averaged(mean, points.error(points.spread(each) / mean) < _SCATTER_ERROR)


def average_quantiles(
    likelihood: Likelihood, gross: Gross | None, levels: Array, rows: Rows, points: Condensed
) -> Averaged:
    groups = predictive_groups(likelihood, gross, rows, points.draws, points.weights)
    tolerance = _WHOLE_TOLERANCE if points.is_whole else _QUANTILE_TOLERANCE
    quantiles = [rough_quantiles(groups, np.full(len(rows.y), each), tolerance) for each in levels]
    ends, errors = np.array([each.values for each in quantiles]), []
    for score, own in zip(special.ndtri(levels), quantiles, strict=True):
        # As normal scores, the points' tails are about linear in the parameters.
        height = np.exp(NORMAL_SHAPE.log_density(score))
        spread = points.spread(own.masses / points.weights[:, None]) / height
        errors.append(
            math.hypot(_CENTRAL_BEND, score) * points.error(spread) * height / own.density
        )
    return Averaged(ends.T, np.max(errors, axis=0) < _WIDTH_ERROR * np.ptp(ends, axis=0))


def predictive_groups(
    likelihood: Likelihood, gross: Gross | None, rows: Rows, draws: Draws, weights: Array
) -> list[tuple[Shape, Components]]:
    """Return the distribution of an inlier or, given the ``gross`` errors, of any row."""
    shape, shapes, each = SHAPES[likelihood.shape], likelihood.shape_values(draws), weights[:, None]
    moments = likelihood.moments(rows, draws)
    inliers = Components(each, shapes, moments.mean, np.sqrt(moments.variance))
    if gross is None:
        return [(shape, inliers)]
    rates = np.where(
        cast(Array, rows.far),
        draws["leverage_outlier_fraction"][:, None],
        draws["outlier_fraction"][:, None],
    )
    rest, stds = each * (1 - gross.fraction), np.sqrt(moments.outlier_variance)
    groups = [(shape, inliers._replace(weights=rest * (1 - rates)))]
    noise, n_parts = likelihood.constant_noise(draws), _N_PARTS.get(likelihood.outlier_shape, 1)
    split, middle = noise.outlier_split[:, None], noise.outlier_middle[:, None]
    gaps, own = stds * split / np.sqrt(1 - middle), stds * np.sqrt(1 - split**2)
    other = cast(Shape, StudentOutliers()) if likelihood.outlier_shape == STUDENT else NORMAL_SHAPE
    for side in np.linspace(-1, 1, n_parts):
        share = (1 - middle) / min(n_parts, 2) if side else middle
        means = moments.outlier_mean + side * gaps
        groups += [(other, Components(rest * rates * share, shapes, means, own))]
    if gross.fraction:
        means, stds = moments.mean + gross.mean, np.hypot(stds, gross.std)
        groups += [(NORMAL_SHAPE, Components(each * gross.fraction, shapes, means, stds))]
    return groups
