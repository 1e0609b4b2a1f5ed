"""The model's blocks of parameters, each with its prior. A new parameter is one more block here.

The manual's table of default priors gives the same numbers in words.
"""

import math
from functools import partial
from typing import cast

import numpy as np

from ..._numerics._matrices import triangle
from ..._typing import Array
from ...inference._layout import Block, Linear, rescaled
from ...inference._priors import BETA, FLAT, STUDENT, Prior, normal, root_inverse_gamma
from ..data._options import ModelOptions
from ..data._preparation import Data
from ._likelihood import SHAPES, Likelihood
from ._pilot import LinePriors, Pilot, PilotNoise
from .parts._population import N_BOOTSTRAPS
from .parts._scatter import COEF_STD, VaryingScatter
from .parts._split import split_priors
from .parts._x_errors import population_blocks

# In noise widths: further residuals are gross errors, and do not shape the outliers' prior.
GROSS_DISTANCE = 300.0
_SUSPECT, _SUSPECT_MARGIN = 4.0, 0.5  # A suspect is this far out, and past any normal row by this.
_REACH, _LEAST_REACH = 1.5, 10.0  # Times the median suspect, and times the noise.
_NARROWEST_OUTLIERS, _WIDEST_OUTLIERS = 4.0, 10.0  # Times the noise, and times the reach.
_BACKGROUND_MEAN, _BACKGROUND_STD, _BACKGROUND_NOISES = 3.0, 0.5, 3.0  # In y's spread, or noises.
# Shapes and scales, in noise widths, of the scatter's square: weak, or where no residual is left.
_WEAK_SCATTER, _ASSUMED_SCATTER = (0.5, 0.35), (4.0, 2.0)
_LEAST_SCATTER, _LEAST_STEPS = 1e-3, 0.4  # Of the noise under flat priors, and of y's rounding.
_LEAST_BY_A_PILE = 0.5  # Of the other rows' noise: else the pile would pass for an exact fit.

_ANY_RATE = Prior(FLAT, low=0.0, high=1.0, center=0.5, width=0.34)
# Outliers are a minority, or a tight group of them could change places with the inliers.
_MINORITY = Prior(FLAT, low=0.0, high=0.5, center=0.25, width=0.17)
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

    scatter = block("scatter", _scatter_prior(data, noise, options), scaling.y_scale)
    mean_prior, std_prior = _outlier_priors(noise, options)
    mean = block(
        "outlier_mean", mean_prior, scaling.y_scale, scaling.y_center * bool(options.background)
    )
    step = np.array([[min(noise.width, mean.priors[0].width)]])
    far_rate = block("leverage_outlier_fraction", _ANY_RATE)
    is_fitted = True if rows.outlier_prior is None else np.isnan(rows.outlier_prior)
    if not np.any(cast(Array, rows.far) & is_fitted):
        far_rate = far_rate._replace(fixed=_ANY_RATE.center, report=None)
    rate = _ANY_RATE if options.priors is None else _MINORITY
    if noise.is_clean:  # About one outlier in all the rows.
        count = float(rows.weight.sum())
        rate = Prior(BETA, 1.0, count / 2, 0.0, rate.high, 0.0, rate.high, 1 / count, 1 / count)
    line = pilot.space.priors(options.priors, noise.width)
    return [
        _line_block(pilot, line, rows.weight.sum() / noise.width**2),
        scatter if options.fit_scatter else scatter._replace(fixed=0.0),
        block("outlier_fraction", rate),
        mean._replace(linear=Linear(np.zeros(1), step, 1 / step, np.eye(1))),
        block("outlier_std", std_prior, scaling.y_scale),
        far_rate,
        *(block(name, prior) for name, prior in split_priors(likelihood.outlier_parts).items()),
        *(block(name, prior) for name, prior in SHAPES[likelihood.shape].priors().items()),
        *([] if likelihood.varying is None else [_scatter_block(likelihood.varying)]),
        *([] if rows.x_err is None or pilot.curve else population_blocks(scaling)),
        *[Block("x_shift", [normal(0.0, 1.0)] * N_BOOTSTRAPS, None, is_scalar=False)]
        * bool(pilot.populations),
    ]


def _line_block(pilot: Pilot, line: LinePriors, precision: float) -> Block:
    """Whiten the line about the first fit, so that its posterior is about a unit normal."""
    widths = np.array([prior.width for prior in line.priors])
    of_priors = line.functions @ line.basis / widths[:, None]
    root = triangle(np.vstack([line.design_root * math.sqrt(precision), of_priors]))
    lengths = np.linalg.norm(line.basis, axis=0)
    invert = np.linalg.inv if len(line.basis) == len(root) else np.linalg.pinv
    inverse = root @ (invert(line.basis / lengths) / lengths[:, None])
    linear = Linear(pilot.lines[0], line.basis @ np.linalg.inv(root), inverse, line.functions)
    return Block("line", line.priors, pilot.space.report, linear=linear, is_scalar=False)


def _scatter_block(varying: VaryingScatter) -> Block:
    priors = [normal(0.0, COEF_STD)] * len(varying.terms)
    report = partial(rescaled, "scatter_coef", 1.0, 0.0)
    return Block("scatter_coef", priors, report, is_scalar=False)


def _scatter_prior(data: Data, noise: PilotNoise, options: ModelOptions) -> Prior:
    # Without error bars, a scatter near zero would reward any line through a few rows.
    all_have_errors, width = (data.rows.y_err > 0).all(), noise.width
    if options.priors is None:
        lowest = 0.0 if all_have_errors else _LEAST_SCATTER * width
        return Prior(FLAT, low=lowest, center=width, width=width)
    if all_have_errors:
        return Prior(STUDENT, 1.0, scale=width, low=0.0, center=width, width=3 * width)
    shape, scale = _WEAK_SCATTER if noise.is_measured else _ASSUMED_SCATTER
    lowest = max(
        _LEAST_STEPS * noise.rounding_step, _LEAST_BY_A_PILE * width * bool(data.ties.piles)
    )
    return root_inverse_gamma(shape, scale * width)._replace(low=lowest)


def _outlier_priors(noise: PilotNoise, options: ModelOptions) -> tuple[Prior, Prior]:
    """Return the priors of the outliers' mean and width, scaled by the suspect residuals."""
    sizes, width = np.abs(noise.residuals) / noise.width, noise.width
    lowest = max(_SUSPECT, math.sqrt(2 * math.log(len(sizes))) + _SUSPECT_MARGIN)
    suspects = sizes[(sizes > lowest) & (sizes < GROSS_DISTANCE)]
    reach = width * max(_LEAST_REACH, _REACH * float(np.median(suspects)) if len(suspects) else 0)
    if options.priors is None:
        mean = Prior(FLAT, width=max(reach, _BACKGROUND_MEAN))
        return mean, Prior(FLAT, low=0.0, center=width, width=width)
    if options.background:
        std = root_inverse_gamma(1.0, max(_BACKGROUND_STD, _BACKGROUND_NOISES * width))
        return normal(0.0, max(reach, _BACKGROUND_MEAN)), std
    std = root_inverse_gamma(1.0, max(_NARROWEST_OUTLIERS * width, reach / _NARROWEST_OUTLIERS))
    highest = _WIDEST_OUTLIERS * reach if options.has_default_outliers else math.inf
    return normal(0.0, reach), std._replace(high=highest)
