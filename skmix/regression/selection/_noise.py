"""Other models of the inliers' noise that a fit suggests. One that could not win is left out."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from ..._numerics._linear_algebra import triangle
from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..._typing import Array
from ..data._options import FLEXIBLE, NORMAL
from ..model._likelihood import Likelihood
from ..model._pilot import PilotNoise
from ..model.parts._apart import APART
from ..model.parts._scatter import (
    COEF_STD,
    TermTable,
    VaryingScatter,
    law_term,
    list_terms,
    select_terms,
)
from ._candidate import DEPARTURE_COST, Candidate, Proposal, Setting

# Residuals are padded by this many sd, or their logarithm would have a long tail.
_SMALLEST_SIZE = 0.3
_LOG_SIZE_MEAN = -0.27  # The mean of that logarithm, for normal noise.
_LOG_SIZE_SLOPE = 0.7  # The slope of that mean in the log-scatter.
_SCORING_STEPS = 3  # The terms seldom change after this many steps.
_LEAST_SHARE = 1e-6  # A fitted value counts as at least this share of the largest.
_WORTH_A_LAW = 1.5  # The least ratio of the largest fitted value to the smallest.
_MANY_FLAGGED = 0.05  # So large a share of the rows may just be the noisy ones.


def other_shapes(setting: Setting, fit: Candidate) -> Iterator[Proposal]:
    is_normal, wanted = fit.likelihood.shape == NORMAL, setting.options.shape
    if wanted is None and is_normal and _shape_gain(fit) < DEPARTURE_COST:
        return
    if wanted != fit.likelihood.shape:
        yield _propose(setting, fit, fit.noise, shape=wanted or (FLEXIBLE if is_normal else NORMAL))


def _flags_many(fit: Candidate) -> bool:
    share = np.average(fit.shares.outlier > 0.5, weights=fit.posterior.rows.weight)
    return bool(share > _MANY_FLAGGED)


def _shape_gain(fit: Candidate) -> float:
    """Estimate it by a score test: regress 1 on the scores of skew and tails, and on the others."""
    rows, z = fit.posterior.rows, np.clip(fit.residuals / fit.std, -2 * APART, 2 * APART)
    inlier = (1 - fit.shares.either()) * rows.is_measured()
    scores = inlier * hermevander(z, 4).T[1:]
    of_rate = fit.shares.outlier - np.average(fit.shares.outlier, weights=rows.weight)
    columns = np.vstack([of_rate, scores, np.ones(len(z))]) * np.sqrt(rows.weight)
    # The triangle's last column holds what each further score explains.
    return float(np.sum(triangle(columns.T)[3:5, -1] ** 2)) / 2


def other_scatters(setting: Setting, fit: Candidate) -> Iterator[Proposal]:
    """Choose terms from the inliers' residuals; and from all, if many rows are flagged."""
    if setting.options.varying is False:
        return
    rows, shares, current = setting.rows, fit.shares, fit.likelihood.varying
    # A fill value in X would stretch the terms' ranges, until one of them singled it out.
    listed = list_terms(setting.rows.X, fit.fitted, rows.weight * (shares.gross < 0.5))
    weight = rows.weight * rows.is_measured()
    found = [_regress_sizes(setting, fit, listed, weight * (1 - shares.either()), APART)]
    # Once the outliers have another shape, these have been tried and have lost.
    if _flags_many(fit) and fit.likelihood.outlier_shape == setting.options.outlier_shapes[0]:
        # Such a fit's residuals can mislead the choice, so the commonest law is tried as well.
        for terms in (listed, listed.take(listed.proportional)):
            found.append(_regress_sizes(setting, fit, terms, weight * (1 - shares.gross), math.inf))
    seen = [current.forms() if current else set()]
    for varying, width in found:
        if varying is not None and varying.forms() not in seen:
            seen.append(varying.forms())
            is_even = current is None or fit.likelihood.has_even_outliers
            (relative,) = varying.relative(varying.design(rows.X, fit.fitted), varying.coef[None])
            residuals = fit.residuals if is_even else fit.residuals / relative
            noise = fit.noise._replace(width=width, residuals=residuals)
            yield _propose(setting, fit, noise, varying=varying, has_even_outliers=is_even)


def proportional_scatter(setting: Setting, fit: Candidate) -> Iterator[Proposal]:
    """Propose a scatter in proportion to the fitted value.

    Where y's zero has a meaning, noise is often a share of y, which few rows hardly show.
    """
    rows, zero = setting.rows, setting.data.standardiser.scaling.y_zero
    sizes = fit.fitted - zero
    if setting.pilot.has_zero and setting.options.varying is not False and sizes.max() > 0:
        low = max(sizes.min(), _LEAST_SHARE * sizes.max())
        if sizes.max() > _WORTH_A_LAW * low and not setting.pilot.is_exact:
            term = law_term(zero, low, sizes.max(), 1.0)
            varying = VaryingScatter(fit.values["relation"][0], [term], np.ones(1), 0.0)
            varying = varying.centered(varying.design(rows.X, fit.fitted), rows.weight)
            (relative,) = varying.relative(varying.design(rows.X, fit.fitted), varying.coef[None])
            residuals = fit.residuals / relative
            width = MAD_TO_STD * float(weighted_median(np.abs(residuals), rows.weight))
            if 0 < width < np.sqrt(np.mean(sizes**2)):
                noise = fit.noise._replace(width=width, residuals=residuals, least=0.0)
                yield _propose(setting, fit, noise, varying=varying, has_even_outliers=False)


def _regress_sizes(
    setting: Setting, fit: Candidate, listed: TermTable, weight: Array, largest: float
) -> tuple[VaryingScatter | None, float]:
    """Regress the residuals' log-sizes on the terms (Harvey 1976), and return their typical size.

    At first a size counts as at most ``largest`` sd, and then as at most an inlier's.
    """
    if not (listed.terms and weight.sum() > 1):
        return None, 0.0
    least, rows = max(fit.noise.least, setting.pilot.resolution), setting.rows
    std, root, total = fit.std, np.sqrt(weight), weight.sum()
    columns = np.vstack([listed.design, np.zeros(len(weight))])  # The response comes last.
    columns -= (columns @ weight / total)[:, None]
    columns *= root
    products = columns @ columns.T
    for _ in range(_SCORING_STEPS):
        sizes = np.hypot(fit.residuals, np.hypot(_SMALLEST_SIZE * std, least)) / std
        sizes, largest = np.minimum(sizes, largest), APART
        response = np.log(std) + (np.log(sizes) - _LOG_SIZE_MEAN) / _LOG_SIZE_SLOPE
        columns[-1] = (response - response @ weight / total) * root
        products[-1] = products[:, -1] = columns @ columns[-1]
        chosen = select_terms(products, total, listed.terms, rows.X.shape[1])
        if not (chosen or setting.options.varying):
            return None, 0.0
        chosen = chosen or [0]  # The user asked for a varying scatter.
        design = np.vstack([listed.design[chosen], np.ones(len(weight))])
        # Under the coefficients' prior, or terms that are nearly alike would get huge ones.
        precision = np.diag(np.append(np.full(len(chosen), COEF_STD**-2), 0.0))
        gram = (design * root) @ (design * root).T + precision
        coef = np.linalg.solve(gram, design @ (response * weight))
        std = np.exp(coef @ design)
    terms = [listed.terms[index] for index in chosen]
    varying = VaryingScatter(fit.values["relation"][0], terms, coef[:-1], 0.0)
    width = math.sqrt(np.average(std**2, weights=rows.weight))
    return varying.centered(design[:-1].T, rows.weight), max(width, 2 * least)


def _propose(setting: Setting, fit: Candidate, noise: PilotNoise, **parts: object) -> Proposal:
    """Propose the model that differs from the fit in ``parts``.

    A narrow peak or a vanishing scatter gains without end on ties, so y gets its rounding.
    """
    likelihood: Likelihood = fit.with_parts({}, noise=noise.width, **parts).likelihood
    rounding = setting.data.ties.step / math.sqrt(12)
    guess = {name: each for name, each in fit.values.items() if name != "outlier_std"}
    if likelihood.varying is not None:
        rounding = max(rounding, noise.least, setting.pilot.resolution)
        if likelihood.varying is not fit.likelihood.varying:
            guess |= {"scatter": np.array([noise.width])}
            guess |= {"scatter_coef": likelihood.varying.coef[None]}
    return Proposal(likelihood._replace(rounding=rounding), noise, guess)
