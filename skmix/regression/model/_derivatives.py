"""The plain line's gradient and curvature, by the algebra of EM.

Each Newton step is an E-step and one step on the expected complete-data posterior (Lange 1995).
Subtracting the missing information (Louis 1982), as far as the curvature stays positive, makes it
converge quadratically.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._numerics._compile import kernel
from ..._numerics._normal import LOG_ROOT_TWO_PI, Normal
from ..._typing import Array, Draws
from ...inference._newton import Derivatives
from ..data._rows import Rows
from ._density import (
    Baseline,
    Noise,
    Observed,
    at_point,
    fill_terms,
    new_terms,
    row_log_density,
    row_rate,
    row_scores,
    row_total,
)
from ._posterior import Posterior
from .parts._relation import straight_line
from .parts._split import split_at

# A row depends on six numbers. The line enters through the first, and the widths as variances.
_NAMES = (
    "line",
    "outlier_mean",
    "scatter",
    "outlier_std",
    "outlier_fraction",
    "leverage_outlier_fraction",
)
LINE, MEAN, SCATTER, SPREAD, RATE, FAR_RATE = range(len(_NAMES))
_N_NUMBERS = len(_NAMES)
_MISSING_SHARES = (1.0, 0.95, 0.7, 0.0)  # Tried in turn, from Newton's step to EM's.
_ARRAYS_PER_ROW = 8  # Sizes the blocks of rows. Smaller ones cost more in calls than they save.


class Information(NamedTuple):
    """The information that known flags would give, and the part lost by not knowing them."""

    complete: Array
    missing: Array


class _Sums(NamedTuple):
    value: float
    gradient: Array
    both: Array  # Kinds of ``Information``.


def line_derivatives(posterior: Posterior, position: Array) -> Derivatives:
    layout, n_line = posterior.layout, posterior.layout.blocks["line"].size
    transformed = layout.transform(position[None])
    values = layout.values(position[None], transformed)
    value, gradient, both = posterior.total(partial(_sum_rows, values))

    # From the mean, the variances and the rates to their coordinates.
    numbers = [_NAMES.index(name) for name in layout.slices if name != "line"]
    is_width = [number in (SCATTER, SPREAD) for number in numbers if number != MEAN]
    own, slopes, tilts = transformed.values[0], transformed.slopes[0], transformed.tilts[0]
    bends = slopes * np.where(is_width, 2 * (slopes + own * tilts), tilts)
    slopes = np.where(is_width, 2 * own * slopes, slopes)
    chain = np.concatenate([np.ones(n_line), layout.linear("outlier_mean").basis[0], slopes])
    used = np.array([*range(n_line), *(n_line + number - MEAN for number in numbers)])
    gradient, others = gradient[used], np.arange(layout.n_linear, layout.size)
    complete, missing = both[:, used[:, None], used] * chain * chain[:, None]
    complete[others, others] -= gradient[others] * bends

    prior = layout.prior_derivatives(position, transformed)
    complete += prior.information
    positive = (
        share for share in _MISSING_SHARES if not lapack.dpotrf(complete - share * missing)[1]
    )
    information = complete - next(positive, 1.0) * missing
    return Derivatives(value + prior.value, gradient * chain + prior.gradient, information)


def _sum_rows(values: Draws, posterior: Posterior) -> _Sums:
    size = posterior.layout.blocks["line"].size + _N_NUMBERS - 1
    value, gradient, both = 0.0, np.zeros(size), np.zeros((len(Information._fields), size, size))
    for rows, observed in posterior.by_block(_ARRAYS_PER_ROW):
        value += _add_rows(posterior, rows, observed, values, gradient, both)
    return _Sums(value, gradient, both)


def _add_rows(
    posterior: Posterior,
    rows: Rows,
    observed: Observed,
    values: Draws,
    gradient: Array,
    both: Array,
) -> float:
    """Return the log-likelihood. Add to its gradient, and to both kinds of information."""
    likelihood, n_kinds = posterior.likelihood, len(both)
    design = straight_line(rows.X, posterior.layout.linear("line").basis.T)
    scores = np.empty((_N_NUMBERS, len(rows.y)))
    with_line = np.empty((n_kinds, _N_NUMBERS, len(rows.y)))
    of_rest = np.zeros((n_kinds, _N_NUMBERS, _N_NUMBERS))
    (baseline, _) = likelihood.baseline(rows, values)
    given = observed, baseline, likelihood.constant_noise(values), float(not likelihood.background)
    value = _row_derivatives(*given, scores, Information(*with_line), Information(*of_rest))
    line, rest, mixed = slice(len(design)), slice(len(design), None), with_line[:, MEAN:] @ design.T
    gradient += np.concatenate([design @ scores[LINE], scores[MEAN:].sum(axis=1)])
    both[:, line, line] += (design * with_line[:, LINE, None]) @ design.T
    both[:, rest, line] += mixed
    both[:, line, rest] += mixed.swapaxes(1, 2)
    both[:, rest, rest] += of_rest[:, MEAN:, MEAN:]
    return value


@kernel
def _row_derivatives(
    rows: Observed,
    baselines: Baseline,
    noises: Noise,
    follows: float,
    scores: Array,
    with_line: Information,
    of_rest: Information,
) -> float:
    """Fill in each row's scores and information with the line, and the rest's total information.

    The missing information is the variance of a row's score over its three possible flags.
    ``follows`` is 1 if the outliers follow the line, and otherwise 0.
    """
    (baseline, noise), terms = at_point(baselines, noises, 0), new_terms(len(rows.y))
    normal = Normal(-LOG_ROOT_TWO_PI)
    fill_terms(normal, split_at(0.0, 0.0), rows, baseline, noise, terms)
    value, complete, missing, by_row = 0.0, of_rest.complete, of_rest.missing, with_line.complete
    for row, weight in enumerate(rows.weight):
        value += weight * row_log_density(rows, row, terms)
        total, rate = row_total(rows, row, terms), row_rate(rows, row, noise)
        # Exactly zero, or the share of a fill value would still pull.
        inlier = terms.inlier[row] / total if terms.inlier[row] > 1e-200 * total else 0.0
        outlier = terms.outlier[row] / total if terms.outlier[row] > 1e-200 * total else 0.0
        z, other_z = row_scores(rows, row, baseline, noise, terms)
        pull = z * terms.narrow[row] * (inlier > 0.0)
        other_pull = other_z * terms.wide[row] * (outlier > 0.0)
        narrow, wide = terms.narrow[row] * terms.narrow[row], terms.wide[row] * terms.wide[row]
        stretch, other_stretch = (pull * pull - narrow) / 2, (other_pull * other_pull - wide) / 2
        is_fitted = 1.0 * np.isnan(rows.known_rate[row])
        near, far = is_fitted * (not rows.far[row]), is_fitted * rows.far[row]
        down, up = -1.0 / max(1.0 - rate, 1e-100), 1.0 / max(rate, 1e-100)
        as_inlier = (pull, 0.0, stretch, 0.0, near * down, far * down)
        as_outlier = (
            follows * other_pull,
            other_pull,
            other_stretch,
            other_stretch,
            near * up,
            far * up,
        )
        own, other_own = weight * inlier * (1 - inlier), weight * outlier * (1 - outlier)
        shared = weight * inlier * outlier
        for i in range(_N_NUMBERS):
            scores[i, row] = weight * (inlier * as_inlier[i] + outlier * as_outlier[i])
            left = own * as_inlier[i] - shared * as_outlier[i]
            right = other_own * as_outlier[i] - shared * as_inlier[i]
            with_line.missing[i, row] = left * as_inlier[LINE] + right * as_outlier[LINE]
            for j in range(MEAN, _N_NUMBERS):
                missing[i, j] += left * as_inlier[j] + right * as_outlier[j]

        flat, other_flat = weight * inlier * narrow, weight * outlier * wide
        mixed = other_flat * other_pull
        by_row[LINE, row], by_row[MEAN, row] = flat + follows * other_flat, follows * other_flat
        by_row[SCATTER, row], by_row[SPREAD, row] = flat * pull + follows * mixed, follows * mixed
        by_row[RATE, row], by_row[FAR_RATE, row] = 0.0, 0.0
        complete[MEAN, MEAN] += other_flat
        complete[MEAN, SPREAD] += mixed
        complete[SCATTER, SCATTER] += flat * (pull * pull - narrow / 2)
        complete[SPREAD, SPREAD] += other_flat * (other_pull * other_pull - wide / 2)
        of_rate = weight * (inlier * down * down + outlier * up * up)
        complete[RATE, RATE] += near * of_rate
        complete[FAR_RATE, FAR_RATE] += far * of_rate
    # The scatter's variance is part of the outliers' too.
    complete[MEAN, SCATTER] = complete[SCATTER, MEAN] = complete[SPREAD, MEAN] = complete[
        MEAN, SPREAD
    ]
    complete[SCATTER, SPREAD] = complete[SPREAD, SCATTER] = complete[SPREAD, SPREAD]
    complete[SCATTER, SCATTER] += complete[SPREAD, SPREAD]
    return value
