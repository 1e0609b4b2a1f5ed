"""The model's blocks of parameters, each with its prior. A new parameter is one more block here.

The manual's table of default priors gives the same numbers in words.
"""

import math
from functools import partial
from typing import cast

import numpy as np

from ..._numerics._linear_algebra import triangle
from ..._typing import Array, Draws
from ...inference._layout import Block, Linear, rescaled
from ...inference._priors import BETA, FLAT, STUDENT, Prior, normal, root_inverse_gamma, uniform
from ..data._options import ModelOptions
from ..data._preparation import Data
from ._likelihood import SHAPES, Likelihood
from ._pilot import Pilot, PilotNoise
from ._relation import RelationPriors
from .parts._apart import APART
from .parts._outlier_shape import SPLIT_PRIORS
from .parts._scatter import LEAST_RELATIVE, VaryingScatter

# Residuals beyond this many noise widths are gross errors, and do not shape the outliers' prior.
GROSS_DISTANCE = 300.0
# The outliers' reach is _REACH times the median suspect's residual, and at least _LEAST_REACH noise
# widths. Their sd is at most _LEAST_REACH times the reach.
_REACH = 1.5
_LEAST_REACH = 10.0
_BACKGROUND_MEAN = 3.0  # The prior sd of a background's mean, in y's spread.
# The scale of the prior of its sd is the larger of these, in y's spread and in noise widths.
_BACKGROUND_STD = 0.5
_BACKGROUND_NOISES = 3.0
# The shape and scale of the prior of the scatter's square, in noise widths.
_WEAK_SCATTER = (0.5, 0.35)
_ASSUMED_SCATTER = (4.0, 2.0)  # A firmer prior, for a fit that leaves no residual.

_ANY_RATE = uniform(0.0, 1.0)
# Rows far out in X may all be outliers, but in most tables they are a skewed column's ordinary end.
_FAR_RATE = _ANY_RATE._replace(family=BETA, shape_a=1.0, shape_b=8.0)
# Outliers are a minority, or a tight group of them could change places with the inliers.
MINORITY = uniform(0.0, 0.5)
# Users' priors are cut to these.
_RANGES = {"scatter": (0.0, math.inf), "outlier_std": (0.0, math.inf)}
_RANGES |= {"outlier_fraction": (0.0, 1.0), "outlier_mean": (-math.inf, math.inf)}


def list_blocks(
    data: Data, pilot: Pilot, noise: PilotNoise, likelihood: Likelihood, options: ModelOptions
) -> list[Block]:
    rows, scaling, given = data.rows, data.standardiser.scaling, options.priors or {}

    def block(name: str, default: Prior, scale: float = 1.0, origin: float = 0.0) -> Block:
        """Make the block of one number, which is ``origin + scale * value`` to the user."""
        own = [prior.truncated(name, *_RANGES[name]) for prior in given.get(name, [])]
        priors = [prior.standardised(origin, scale) for prior in own] or [default]
        return Block(name, priors, partial(rescaled, name, scale, origin), noise.width)

    least = noise.least if likelihood.varying is None else 0.0  # Its rounding is then the floor.
    scatter = block("scatter", _scatter_prior(data, noise, least, options), scaling.y_scale)
    if std := likelihood.counts.typical_std:
        scatter = scatter._replace(report=partial(_with_counting_noise, std, scaling.y_scale))
    has_scatter = options.fit_scatter and not (std and likelihood.varying is None)
    mean_prior, std_prior = _outlier_priors(noise, options)
    mean = block(
        "outlier_mean", mean_prior, scaling.y_scale, scaling.y_center if options.background else 0.0
    )
    step = np.array([[min(noise.width, mean.priors[0].width)]])
    far_rate = block(
        "leverage_outlier_fraction", _ANY_RATE if options.priors is None else _FAR_RATE
    )
    is_fitted = True if rows.outlier_prior is None else np.isnan(rows.outlier_prior)
    if not np.any(cast(Array, rows.far) & is_fitted):
        far_rate = far_rate._replace(fixed=_ANY_RATE.center, report=None)
    rate = _ANY_RATE if options.priors is None else MINORITY
    relation = pilot.space.priors(options.priors, noise.width)
    return [
        _relation_block(pilot, relation, rows.weight.sum() / noise.width**2),
        scatter if has_scatter else scatter._replace(fixed=0.0),
        block("outlier_fraction", rate),
        mean._replace(linear=Linear(np.zeros(1), step, 1 / step, np.eye(1))),
        block("outlier_std", std_prior, scaling.y_scale),
        far_rate,
        *(block(name, prior) for name, prior in SPLIT_PRIORS[likelihood.outlier_shape].items()),
        *(block(name, prior) for name, prior in SHAPES[likelihood.shape].priors().items()),
        *([] if likelihood.varying is None else [_scatter_block(likelihood.varying)]),
        *([] if rows.x_err is None else pilot.space.x_blocks()),
    ]


def _with_counting_noise(std: float, unit: float, scatter: Array) -> Draws:
    return {"scatter": unit * np.hypot(scatter, std)}


def _relation_block(pilot: Pilot, relation: RelationPriors, precision: float) -> Block:
    """Whiten the relation about the first fit, so that its posterior is about a unit normal."""
    widths = np.array([prior.width for prior in relation.priors])
    of_priors = relation.functions @ relation.basis / widths[:, None]
    root = triangle(np.vstack([relation.design_root * math.sqrt(precision), of_priors]))
    lengths = np.linalg.norm(relation.basis, axis=0)
    invert = np.linalg.inv if len(relation.basis) == len(root) else np.linalg.pinv
    inverse = root @ (invert(relation.basis / lengths) / lengths[:, None])
    linear = Linear(
        pilot.points[0], relation.basis @ np.linalg.inv(root), inverse, relation.functions
    )
    return Block("relation", relation.priors, pilot.space.report, linear=linear, is_scalar=False)


def _scatter_block(varying: VaryingScatter) -> Block:
    priors = [term.prior for term in varying.terms]
    report = partial(rescaled, "scatter_coef", 1.0, 0.0)
    return Block("scatter_coef", priors, report, is_scalar=False)


def _scatter_prior(data: Data, noise: PilotNoise, least: float, options: ModelOptions) -> Prior:
    # Without error bars, a scatter near zero would reward any relation through a few rows.
    all_have_errors, width = (data.rows.y_err > 0).all(), noise.width
    if options.priors is None:
        lowest = 0.0 if all_have_errors else LEAST_RELATIVE * width
        return Prior(FLAT, low=lowest, center=width, width=width)
    if all_have_errors:
        return Prior(STUDENT, 1.0, scale=width, low=0.0, center=width, width=3 * width)
    shape, scale = _WEAK_SCATTER if noise.is_measured else _ASSUMED_SCATTER
    return root_inverse_gamma(shape, scale * width)._replace(low=least)


def _outlier_priors(noise: PilotNoise, options: ModelOptions) -> tuple[Prior, Prior]:
    """Return the priors of the outliers' mean and width, scaled by the suspect residuals."""
    sizes, width = np.abs(noise.residuals) / noise.width, noise.width
    lowest = max(APART, math.sqrt(2 * math.log(10 * len(sizes))))  # Past any normal row.
    suspects = sizes[(sizes > lowest) & (sizes < GROSS_DISTANCE)]
    reach = width * max(_LEAST_REACH, _REACH * float(np.median(suspects)) if len(suspects) else 0)
    if options.priors is None:
        mean = Prior(FLAT, width=max(reach, _BACKGROUND_MEAN))
        return mean, Prior(FLAT, low=0.0, center=width, width=width)
    if options.background:
        std = root_inverse_gamma(1.0, max(_BACKGROUND_STD, _BACKGROUND_NOISES * width))
        return normal(0.0, max(reach, _BACKGROUND_MEAN)), std
    std = root_inverse_gamma(1.0, max(APART * width, reach / APART))
    highest = _LEAST_REACH * reach if options.has_default_outliers else math.inf
    return normal(0.0, reach), std._replace(high=highest)
