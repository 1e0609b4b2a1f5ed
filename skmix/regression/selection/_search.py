"""Choosing the model: change one part at a time, for as long as the posterior odds rise."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...inference._chains import RunOptions
from ...inference._newton import Mode
from ...inference._parallel import Runner
from ..data._options import COUNTS, NORMAL, ModelOptions
from ..data._preparation import JUDGED_ROWS, Data
from ..data._sampling import subsample
from ..model._likelihood import Likelihood, take
from ..model._pilot import Pilot, PilotNoise, measure_noise
from ..model._posterior import Posterior
from ..starts._guesses import guess_outliers
from ..starts._modes import climb_from, restart
from ._candidate import Candidate, Proposal, Setting, fit_candidate
from ._counts import fit_counts, log_odds_on_grid
from ._noise import other_scatters, other_shapes, proportional_scatter
from ._outliers import other_outliers

_MOST_SWEEPS = 2  # Later ones only exchange terms of the scatter that are nearly alike.
_WORTH_A_SWEEP = 1.0  # The least gain in log odds that has the other parts looked at again.

Move = Callable[[Setting, Candidate], Iterator[Proposal]]


class Choice(NamedTuple):
    posterior: Posterior  # On the sample.
    modes: list[Mode]
    noise: PilotNoise


def choose_model(
    data: Data, pilot: Pilot, options: ModelOptions, run: RunOptions, runner: Runner
) -> Choice:
    noise = measure_noise(data, pilot, options.fit_scatter)
    may_count = options.shape is None and options.varying is not False and data.ties.count_step
    if options.shape == COUNTS and not data.ties.count_step:
        raise ValueError(
            'noise_shape="counts" needs a y of whole numbers from zero up, not all zero, and '
            'none censored. Use noise_shape="auto".'
        )
    if data.ties.piles:  # They have no density: a shape would gain on each row by peaking there.
        options = options._replace(shape=options.shape or NORMAL)
    simplest = Likelihood(
        pilot.space.relation,
        noise.width,
        options.fit_scatter,
        options.has_default_outliers,
        noise.widest,
        bool(options.background),
        options.outlier_shapes[0],
    )
    simple = Posterior.build(data, pilot, noise, options, simplest)
    modes = restart(simple, pilot.points, run, runner)
    if (options.varying, options.shape) == (False, NORMAL) and options.background is not None:
        return Choice(simple, modes, noise)
    rows = subsample(data.rows, max(JUDGED_ROWS, len(data.sample.y)))
    setting = Setting(data, pilot, options, rows)
    first = Candidate.at(setting, simple, noise, modes[0])
    if rows is not data.sample:
        first = fit_candidate(setting, first.with_parts({}))
    best = first if options.shape == COUNTS else _search(setting, first)
    if may_count or options.shape == COUNTS:
        counted = fit_counts(setting, first, best)
        counted += _fits(setting, _best(counted), other_outliers) if counted else []
        rivals = [best, *counted] if may_count else counted
        best = max(rivals, key=partial(log_odds_on_grid, step=data.ties.count_step))
    if best is first:
        return Choice(simple, modes, noise)
    # The simple model's other modes are other relations, which the new one should know of too.
    posterior = best.posterior if rows is data.sample else best.posterior.on(data.sample)
    points = simple.layout.values(np.array([mode.position for mode in modes]))["relation"][1:]
    starts = best.mode.position[None]
    if len(points):
        others = take(best.values, np.zeros(len(points), dtype=int)) | {"relation": points}
        guesses = others | guess_outliers(posterior, others)
        starts = np.vstack([starts, posterior.layout.locate(guesses)])
    found = climb_from(posterior, starts, run, runner)
    noise = noise._replace(piles=best.noise.piles)
    return Choice(posterior, found, noise) if found else Choice(simple, modes, noise)


def _search(setting: Setting, fit: Candidate) -> Candidate:
    options = setting.options
    for is_asked, move in ((options.varying, other_scatters), (options.shape, other_shapes)):
        fit = _best(_fits(setting, fit, move) or [fit]) if is_asked else fit
    moves, n_idle = (other_scatters, other_shapes, other_outliers), 0
    fit = _best([fit, *_fits(setting, fit, proportional_scatter)])
    for move in moves * _MOST_SWEEPS:
        last, fit = fit, _best([fit, *_fits(setting, fit, move)])
        n_idle = 0 if fit.log_odds > last.log_odds + _WORTH_A_SWEEP else n_idle + 1
        if n_idle == len(moves):
            break
    return fit


def _fits(setting: Setting, fit: Candidate, move: Move) -> list[Candidate]:
    return [fit_candidate(setting, proposal) for proposal in move(setting, fit)]


def _best(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda each: each.log_odds)
