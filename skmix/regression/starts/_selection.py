"""Choosing the model of the noise and of the outliers, by the evidence.

The simplest model is kept unless a richer one has the better BIC. Richer ones are fitted only if a
quick test finds a sign of them.
"""

import math
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ..._typing import Array, Generator
from ...inference._chains import RunOptions
from ...inference._newton import Mode
from ...inference._parallel import Runner
from ..data._options import ModelOptions
from ..data._preparation import JUDGED_ROWS, Data
from ..data._rows import subsample
from ..model._likelihood import take
from ..model._pilot import Pilot, measure_noise
from ..model._posterior import Posterior
from ._evidence import Fitted
from ._guesses import broad_variants, guess_outliers
from ._modes import climb_from, restart
from ._noises import may_be_richer, try_noises
from ._passable import Passed, is_systematic, pass_through, trust_near
from ._refitting import (
    MANY_OUTLIERS,
    Setting,
    own_scatter,
)

_RIVAL_MARGIN = 5.0  # A mode with this much less log-density gets few draws.
# Outliers are a background only if they are this many, and gain this much log-likelihood by it:
# near a zero slope the two models cannot be told apart.
_FEWEST_BACKGROUND, _BACKGROUND_GAIN = 8, 3.0
_MOSTLY_FAR = 0.8
_FLAT_KURTOSIS = 2.6  # A split needs the outliers flatter than a normal's 3.
_FEWEST_SURE, _SURE = 3, 0.95  # Data are not clean if so many rows are outliers even on that view.


class Choice(NamedTuple):
    posterior: Posterior  # On the sample.
    modes: list[Mode]
    is_curbed: bool = False  # Whether the backend ruled out a model that seemed better.
    passed: Passed | None = None  # Rows that a curve was made to pass through.


def choose_model(
    data: Data,
    pilot: Pilot,
    options: ModelOptions,
    run: RunOptions,
    generator: Generator,
    runner: Runner,
) -> Choice:
    noise = measure_noise(data, pilot, options.fit_scatter)
    simple = Posterior.build(data, pilot, noise, options)
    choice = Choice(simple, restart(simple, pilot.lines, run, runner))
    if pilot.curve is not None and _is_left_to_choose(data, pilot, options):
        modes = [
            mode for mode in choice.modes if mode.value > choice.modes[0].value - _RIVAL_MARGIN
        ]
        fits = [Fitted.at(simple, mode) for mode in modes]
        if passed := pass_through(fits, pilot):
            return _choose_passed(data, pilot, passed, options, run, runner)
        if is_systematic(fits[0]):  # A richer noise would only describe the misfit, and bend to it.
            options = options._replace(varying=False, shape="normal")
    if (options.varying, options.shape, options.background is None) == (False, "normal", False):
        return choice
    rows = subsample(data.rows, max(JUDGED_ROWS, len(data.sample.y)), generator)
    setting, first = Setting(data, pilot, noise, options, rows), choice.modes[0]
    best = Fitted.at(simple, first) if rows is data.sample else setting.fit(simple, first.position)
    plain = best = _try_background(setting, best)
    if may_be_richer(setting, plain):
        if run.backend == "gibbs":
            choice = choice._replace(is_curbed=plain.soaks())
        else:
            best = try_noises(setting, plain)
    if run.backend != "gibbs" and options.background is None:
        best = _try_outlier_shapes(setting, best)
    if best.posterior.layout is simple.layout:
        return choice
    # The simple model's other modes are other relations, which the new one should know of too.
    posterior = best.posterior if rows is data.sample else best.posterior.on(data.sample)
    lines = simple.layout.values(np.array([mode.position for mode in choice.modes]))["line"][1:]
    others = take(best.values, np.zeros(len(lines), dtype=int)) | {"line": lines}
    starts = [best.mode.position]
    starts += [posterior.layout.locate(each)[0] for each in broad_variants(posterior, best.values)]
    if len(lines):
        starts += list(posterior.layout.locate(others | guess_outliers(posterior, others)))
    modes = climb_from(posterior, starts, run, runner)
    return choice._replace(posterior=posterior, modes=modes) if modes else choice


def _is_left_to_choose(data: Data, pilot: Pilot, options: ModelOptions) -> bool:
    is_stated = options.varying or options.shape not in (None, "normal") or options.priors != {}
    is_ordinary = options.fit_scatter and data.rows.x_err is None and not pilot.floor
    return is_ordinary and options.has_default_outliers and not is_stated


def _choose_passed(
    data: Data, pilot: Pilot, passed: Passed, options: ModelOptions, run: RunOptions, runner: Runner
) -> Choice:
    trusting = trust_near(data, pilot, passed)
    pilot = pilot._replace(lines=passed.line[None], scale=passed.width)
    noise = measure_noise(trusting, pilot, True)._replace(is_clean=True)
    posterior = Posterior.build(trusting, pilot, noise, options)
    return Choice(posterior, restart(posterior, pilot.lines, run, runner), passed=passed)


def _try_background(setting: Setting, fit: Fitted) -> Fitted:
    rows = setting.rows
    if setting.options.background is not None or fit.n_held < _FEWEST_BACKGROUND:
        return fit
    weights, fitted = rows.weight * fit.shares.outlier / fit.n_held, fit.fitted
    # Outliers that are not apart are only noise, unless they are a group far out in X.
    if fit.soaks() and weights @ cast(Array, rows.far) < _MOSTLY_FAR:
        return fit
    center, mean = float(weights @ fitted), float(weights @ rows.y)
    own = weights @ (rows.y - mean) ** 2
    about_line = weights @ (rows.y - fitted - mean + center) ** 2
    if not own < about_line * math.exp(-_BACKGROUND_GAIN / fit.n_held):  # Half the gain needed.
        return fit
    posterior = Posterior.build(
        setting.data, setting.pilot, setting.noise, setting.options, background=True, center=center
    )
    guess = {"outlier_mean": np.array([mean - center]), "outlier_std": np.sqrt([own])}
    rival = setting.fit(posterior, posterior.layout.locate(fit.values | guess)[0])
    return rival if rival.log_likelihood() > fit.log_likelihood() + _BACKGROUND_GAIN else fit


def _try_outlier_shapes(setting: Setting, fit: Fitted) -> Fitted:
    """Let the outliers out of the inliers' tail: split them if many, or do without them if few."""
    likelihood, weights = fit.posterior.likelihood, setting.rows.weight * fit.shares.outlier
    again = partial(setting.refit, fit, likelihood.shape, own_scatter(fit))
    if (
        fit.n_held > MANY_OUTLIERS
        and weights @ fit.outlier_z**4 * fit.n_held
        < _FLAT_KURTOSIS * (weights @ fit.outlier_z**2) ** 2
    ):
        # A middle part that lay under the inliers would take their tails.
        is_one_sided = abs(weights @ fit.z) ** 2 > weights @ fit.z**2 * fit.n_held / 2
        return max(fit, again(outlier_parts=3 if is_one_sided else 2), key=Fitted.score)
    if likelihood.shape != "normal" and 1 < fit.n_held < MANY_OUTLIERS:
        clean = again(is_clean=True)
        if setting.rows.weight @ (clean.shares.outlier > _SURE) < _FEWEST_SURE:
            return max(fit, clean, key=Fitted.score)
    return fit
