"""Learning the relation: robust starts, the evidence's choice of them, and turns with the noise."""

import numpy as np

from ..._numerics._blocks import thinned
from ...inference._chains import RunOptions
from ..data._options import FLEXIBLE, NORMAL, ModelOptions
from ..data._priorities import draw_priorities, lowest
from ..data._rows import Rows, merge_equal_rows
from ..data._scaling import log_stretch, take_logarithms
from ._noise import Model
from ._relation import Additive, LeftOut, row_keys
from ._start import list_starts
from ._terms import Request, main_terms

# A sample's fewest and most rows, and between those its rows times coefficients squared.
_FEWEST_ROWS, _MOST_ROWS, _SAMPLE_PRODUCTS = 3_000, 20_000, 1e8
_ROWS_PER_GROUP = 30  # A sample that would have fewer takes groups whole.
# The two scales have even odds, but whoever names a straight line most likely means one in y.
_LINEAR_LOG_ODDS = 6.0
_NEGLIGIBLE = 1e-3  # A row's leverage, under which it need not be left out.


def learn(given: Rows, request: Request, options: ModelOptions, run: RunOptions) -> Model:
    rows = merge_equal_rows(given.weighted())
    sample = _sample(rows, request)
    starts = list_starts(sample, request)
    models = [Model.of(start, options, run) for start in starts]
    # One wrong sign or zero must not rule out the logarithm, so such rows do not count.
    weight = sample.weight * ((sample.y > 0) | (not starts[-1].state.link.smallest))
    log_odds = [_log_odds(each, sample._replace(weight=weight), request) for each in models]
    if starts[-1].state.link.smallest and (is_negative := sample.y < 0).any():
        # But it needs them to be errors, which counts against it where a sum finds them ordinary.
        proba = np.maximum(models[0].outlier_proba()[is_negative], is_negative.mean())
        log_odds[-1] += sample.weight[is_negative] @ np.log(proba)
    best = int(np.argmax(log_odds))
    if sample is not rows:
        return Model.of(starts[best].extended(rows, request), options, run).settled(run.max_iter)
    found = [models[best].settled(run.max_iter)]
    if options.shape is None and found[0].posterior.likelihood.shape == FLEXIBLE:
        # In the start, outliers still blur their neighbours' fits, which can pass for a long tail.
        rival = Model.of(starts[best], options._replace(shape=NORMAL), run)
        found.append(rival.settled(run.max_iter))
    return max(found, key=lambda each: each.log_evidence(rows.weight))


def _log_odds(model: Model, rows: Rows, request: Request) -> float:
    link, weight = model.state.link, rows.weight
    prior = _LINEAR_LOG_ODDS * bool(request.linear and not link.multiplies)
    return model.log_evidence(weight) - weight @ log_stretch(rows, link.smallest) + prior


def _sample(rows: Rows, request: Request) -> Rows:
    """Return the rows on which the scale and the pairs are chosen."""
    if len(rows.y) <= 2 * _FEWEST_ROWS:
        return rows
    basis = main_terms(rows.X, request, False)
    affordable = _SAMPLE_PRODUCTS / sum(map(len, basis.owners())) ** 2
    if len(rows.y) <= 2 * (size := int(np.clip(affordable, _FEWEST_ROWS, _MOST_ROWS))):
        return rows
    places = np.arange(len(rows.y))
    if size < _ROWS_PER_GROUP * basis.n_groups:
        levels = rows.X[:, basis.grouping]
        _, first, groups = np.unique(levels, return_index=True, return_inverse=True)
        places = first[groups]
    priorities = draw_priorities(places, np.ones(len(places)))
    return rows.take(priorities <= lowest(priorities, size).bar)


def keep(model: Model, given: Rows) -> Additive:
    """Return what predictions need."""
    state = model.state
    moved = np.flatnonzero(state.sites.leverage(state.variance, state.rows.weight) > _NEGLIGIBLE)
    # The keys are of the user's own y, since a logarithm's last digit depends on the machine.
    keys, first = np.unique(row_keys(given), return_index=True)
    logged = row_keys(take_logarithms(given.take(first), state.link.smallest))
    fitted, places = np.unique(row_keys(state.rows.take(moved)), return_index=True)
    is_moved = np.isin(logged, fitted)
    own = moved[places[np.searchsorted(fitted, logged[is_moved])]]
    left_out = LeftOut(keys[is_moved], state.others[own], state.doubt[own])
    parts = state.basis, state.variances, state.gaussian, state.link, model.drivers
    relation = Additive(*parts, state.column_variances(), left_out)
    sizes = relation.term_means(thinned(state.rows.X, _FEWEST_ROWS)).std(axis=0)
    return relation._replace(sizes=sizes)
