"""Choosing the model of the noise and of the outliers, by the evidence.

The simplest model is kept unless a richer one has the better BIC. Richer ones are fitted only if a
quick test finds a sign of them.
"""

import math
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._robust import MAD_TO_STD, trimmed_std, weighted_median
from ..._typing import Array, Generator
from ...inference._chains import RunOptions
from ...inference._newton import Mode
from ...inference._parallel import Runner
from ..data._options import ModelOptions
from ..data._preparation import JUDGED_ROWS, Data
from ..data._rows import Rows, subsample
from ..model._likelihood import SHAPES, take
from ..model._pilot import ROUNDING_MARGIN, Pilot, PilotNoise, measure_noise, residuals_of
from ..model._posterior import Posterior
from ..model.parts._scatter import VaryingScatter
from ._evidence import Fitted, looks_flexible, suggest_scatter
from ._guesses import guess_outliers
from ._modes import climb_from, find_mode, restart
from ._passable import Passed, is_systematic, pass_through, trust_near

# Residuals needed before any richer noise is tried, and then for each further parameter: on fewer,
# a flexible model explains away real outliers.
_SPARE_ROWS, _ROWS_PER_PARAMETER = 20, 10
# On fewer rows a term of the line, a peaked shape gains by putting as many residuals on its peak.
_ROWS_PER_TERM = 6
_ROUGH_ITERATIONS, ROUGH_TOL = 40, 0.05  # Enough to compare models, or to start a sampler.
_RIVAL_MARGIN = 5.0  # A mode with this much less log-density gets few draws.
_ROUNDS = 3  # Of choosing the scatter's terms again, under the last fit.
_WORTH_A_ROUND = 1.0  # The least gain in the score for which another follows.
_OTHER_WIDTH = 1.3  # Starts whose widths differ by less reach the same fit.
_FIRST_CUT, _CUT_STEPS = 3.5, 5  # A first width takes in all residuals within this many of itself.
# Outliers are a background only if they are this many, and gain this much log-likelihood by it:
# near a zero slope the two models cannot be told apart.
_FEWEST_BACKGROUND, _BACKGROUND_GAIN = 8, 3.0
_MOSTLY_FAR = 0.8
# Fewer outliers bias no fit by their shape. A split needs them flatter than a normal's 3.
_FEWEST_SPLIT, _FLAT_KURTOSIS = 100, 2.6
_FEWEST_SURE, _SURE = 3, 0.95  # Data are not clean if so many rows are outliers even on that view.


class Choice(NamedTuple):
    posterior: Posterior  # On the sample.
    modes: list[Mode]
    is_curbed: bool = False  # Whether the backend ruled out a model that seemed better.
    passed: Passed | None = None  # Rows that a curve was made to pass through.


class _Setting(NamedTuple):
    data: Data
    pilot: Pilot
    noise: PilotNoise
    options: ModelOptions
    rows: Rows  # That judge the models.

    def fit(self, posterior: Posterior, start: Array) -> Fitted:
        posterior = posterior.on(self.rows)
        return Fitted.at(posterior, find_mode(posterior, start, _ROUGH_ITERATIONS, ROUGH_TOL))

    def refit(
        self,
        last: Fitted,
        shape: str,
        varying: VaryingScatter | None,
        width: float = 0.0,
        outlier_parts: int = 1,
        is_clean: bool = False,
    ) -> Fitted:
        """Fit another model of the noise, with priors scaled to it, starting from the last fit."""
        old, rows, line = last.posterior.likelihood, self.rows, last.values["line"]
        parts: dict[str, Any] = {"shape": shape, "varying": varying, "outlier_parts": outlier_parts}
        parts.update(background=old.background, center=old.center)
        (relative,) = old._replace(varying=varying).relative_scatter(rows)
        residuals = residuals_of(rows, last.fitted) / relative
        width = max(
            width or _inclusive_width(residuals, _core_weight(last)),
            float(np.median(rows.y_err)),
            self.pilot.resolution,
            self.pilot.floor,
        )
        if varying is not None or shape != "normal":
            parts["rounding"] = max(self.data.ties.step / math.sqrt(12), self.pilot.floor)
        noise = self.noise._replace(width=width, residuals=residuals, is_clean=is_clean)
        is_apart = self.options.has_default_outliers
        posterior = Posterior.build(
            self.data, self.pilot._replace(lines=line), noise, self.options, is_apart, **parts
        )
        guess = take(last.values, [0]) | {"scatter": np.array([width])}
        guess |= {
            name: last.values.get(name, np.array([prior.center]))
            for name, prior in SHAPES[shape].priors().items()
        }
        if varying is not None:
            guess["scatter_coef"] = varying.coef[None]
        guess |= guess_outliers(posterior.on(rows), guess)
        if is_clean:
            del guess["outlier_fraction"]
        (start,) = posterior.layout.locate(guess)
        return self.fit(posterior, start)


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
    setting, first = _Setting(data, pilot, noise, options, rows), choice.modes[0]
    best = Fitted.at(simple, first) if rows is data.sample else setting.fit(simple, first.position)
    plain = best = _try_background(setting, best)
    if _may_be_richer(setting, plain):
        if run.backend == "gibbs":
            choice = choice._replace(is_curbed=plain.soaks())
        else:
            best = _try_noises(setting, plain)
    if run.backend != "gibbs" and options.background is None:
        best = _try_outlier_shapes(setting, best)
    if best.posterior.layout is simple.layout:
        return choice
    # The simple model's other modes are other relations, which the new one should know of too.
    posterior = best.posterior if rows is data.sample else best.posterior.on(data.sample)
    lines = simple.layout.values(np.array([mode.position for mode in choice.modes]))["line"][1:]
    others = take(best.values, np.zeros(len(lines), dtype=int)) | {"line": lines}
    starts = [best.mode.position]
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


def _measured_weight(rows: Rows) -> Array:
    """Leave out limits: those that the fit obeys would pass for rows with no noise at all."""
    is_measured = rows.is_measured()
    return rows.weight * is_measured if is_measured.any() else rows.weight


def _core_weight(fit: Fitted) -> Array:
    """Also leave out a group across a gap: if it is large, a width would grow to take it in."""
    weight = _measured_weight(fit.posterior.rows)
    return weight * (1 - fit.shares.either()) if fit.has_gap() else weight


def _inclusive_width(residuals: Array, weight: Array, width: float = 0.0) -> float:
    """Return a standard deviation that takes in heavy tails, but not what stands apart."""
    sizes = np.abs(residuals)
    width = width or MAD_TO_STD * float(weighted_median(sizes, weight))
    for _ in range(_CUT_STEPS):
        width = trimmed_std(residuals, weight, sizes <= _FIRST_CUT * width, 0)
    return width


def _try_background(setting: _Setting, fit: Fitted) -> Fitted:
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


def _try_outlier_shapes(setting: _Setting, fit: Fitted) -> Fitted:
    """Let the outliers out of the inliers' tail: split them if many, or do without them if few."""
    likelihood, weights = fit.posterior.likelihood, setting.rows.weight * fit.shares.outlier
    again = partial(setting.refit, fit, likelihood.shape, _own_scatter(fit))
    if (
        fit.n_held > _FEWEST_SPLIT
        and weights @ fit.outlier_z**4 * fit.n_held
        < _FLAT_KURTOSIS * (weights @ fit.outlier_z**2) ** 2
    ):
        # A middle part that lay under the inliers would take their tails.
        is_one_sided = abs(weights @ fit.z) ** 2 > weights @ fit.z**2 * fit.n_held / 2
        return max(fit, again(outlier_parts=3 if is_one_sided else 2), key=Fitted.score)
    if likelihood.shape != "normal" and 1 < fit.n_held < _FEWEST_SPLIT:
        clean = again(is_clean=True)
        if setting.rows.weight @ (clean.shares.outlier > _SURE) < _FEWEST_SURE:
            return max(fit, clean, key=Fitted.score)
    return fit


def _n_affordable(fit: Fitted) -> int:
    n_residuals = len(fit.z) - fit.posterior.layout.blocks["line"].size
    return max(n_residuals - _SPARE_ROWS, 0) // _ROWS_PER_PARAMETER


def _is_wide(fit: Fitted) -> bool:
    return len(fit.z) < _ROWS_PER_TERM * fit.posterior.layout.blocks["line"].size


def _may_be_richer(setting: _Setting, fit: Fitted) -> bool:
    options, most = setting.options, _n_affordable(fit)
    if options.varying or options.shape not in (None, "normal"):
        return True
    is_exact = (
        fit.values["scatter"].item() + np.median(setting.rows.y_err)
        < ROUNDING_MARGIN * setting.pilot.resolution
    )
    if (options.varying, options.shape) == (False, "normal") or is_exact or not most:
        return False
    return (
        fit.soaks()
        or (options.shape is None and not _is_wide(fit) and looks_flexible(fit))
        or (options.varying is None and suggest_scatter(fit, False, 1) is not None)
    )


def _with_scatter(setting: _Setting, constant: Fitted, most: int) -> Fitted:
    """Choose the scatter's terms, and again under each new fit for as long as that gains."""
    fit = constant
    for _ in range(_ROUNDS):
        varying = suggest_scatter(fit, bool(setting.options.varying), max(most, 1))
        if varying is None:
            break
        last, fit = fit, setting.refit(fit, fit.posterior.likelihood.shape, varying)
        if last is not constant and fit.score() < last.score() + _WORTH_A_ROUND:
            return max(fit, last, key=Fitted.score)
    return fit


def _try_noises(setting: _Setting, plain: Fitted) -> Fitted:
    options, most, rows = setting.options, _n_affordable(plain), setting.rows
    # A richer model would narrow on to a pile, whose rows are limits and not measurements.
    is_free = not setting.data.ties.piles
    may_bend = is_free and most >= 2 and not _is_wide(plain)
    shapes = [options.shape] if options.shape else ["flexible"] * may_bend + ["normal"]
    # Start from the core of the rows outwards, and if that differs from all of them inwards.
    residuals, weight = residuals_of(rows, plain.fitted), _measured_weight(rows)
    core = _inclusive_width(residuals, _core_weight(plain))
    kept = plain.shares.gross < 0.5
    whole = _inclusive_width(residuals, weight, trimmed_std(residuals, weight, kept, 0))
    fits = [
        setting.refit(plain, shapes[0], None, width)
        for width in [core, whole][: 1 + (whole > _OTHER_WIDTH * core)]
    ]
    if options.varying or (options.varying is None and is_free):
        varied = max((_with_scatter(setting, fit, most) for fit in fits), key=Fitted.score)
        constant = [] if options.varying else [max(fits, key=Fitted.score)]
        fits = constant + [varied] * (
            varied.posterior.likelihood.varying is not None or not constant
        )
    for shape in shapes[1:]:
        fits += [setting.refit(each, shape, _own_scatter(each)) for each in fits]
    # The plain fit competes as it is, unless its outliers are only a description of the noise.
    if not (options.varying or options.shape not in (None, "normal") or plain.soaks()):
        # With hardly any outliers or very many, the flags' entropy must not decide on its own.
        is_settled = plain.is_idle() or plain.n_held > _FEWEST_SPLIT
        fits = [plain] + [
            each
            for each in fits
            if (each.posterior.likelihood.shape != "normal" or each.posterior.likelihood.varying)
            and (not is_settled or each.evidence() > plain.evidence())
        ]
    best = max(fits, key=Fitted.score)
    if best.posterior.likelihood.varying is None:
        return best
    return setting.refit(best, best.posterior.likelihood.shape, _own_scatter(best))


def _own_scatter(fit: Fitted) -> VaryingScatter | None:
    """Return the same terms, centered on this fit's own coefficients."""
    varying, rows = fit.posterior.likelihood.varying, fit.posterior.rows
    if varying is None:
        return None
    return varying._replace(coef=fit.values["scatter_coef"][0]).centered(
        cast(Array, rows.scatter_terms), rows.weight
    )
