"""From the user's rows to standardised ones, with the samples that the searches run on."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import thinned
from ..._numerics._robust import typical_deviation
from ..._typing import Array
from ._leverage import Guard, fit_guard
from ._options import ModelOptions
from ._rows import Rows, merge_equal_rows
from ._sampling import sample_size, subsample
from ._scaling import Scaling, measure_scaling
from ._ties import Ties, find_ties

MANY_ROWS = 50_000  # Beyond this, sorting would be much of the cost of a fit.
_SURVEY_CELLS = 2_000_000
_ROWS_PER_PILED = 4  # Few enough not to capture a search, and enough to fix a baseline.
JUDGED_ROWS = 6_000  # Models that these cannot tell apart flag hardly any row of more differently.
_SPARE_ROWS = 3  # Beyond the columns: the fewest on which a search can see a residual.


class Standardiser(NamedTuple):
    scaling: Scaling
    guard: Guard | None
    keep_x: bool

    def apply(self, rows: Rows) -> Rows:
        far = np.zeros(len(rows.y), bool) if self.guard is None else self.guard.find_far(rows.X)
        return self.scaling.standardise(rows, keep_x=self.keep_x)._replace(far=far)


class Data(NamedTuple):
    standardiser: Standardiser
    rows: Rows  # Those that count, with equal ones merged.
    sample: Rows  # ``rows`` itself, unless they are many.
    searched: Rows  # For the first fit.
    ties: Ties
    is_as_given: bool  # Whether ``rows`` are the user's, one for one.


def prepare(given: Rows, keep_x: bool, centered: bool, options: ModelOptions) -> Data:
    rows = given.weighted()
    if rows.priority is None:
        rows = merge_equal_rows(rows)
    n_rows, n_columns = rows.X.shape
    sample = subsample(rows, sample_size(rows.X.shape[1]))
    # With no more rows than terms, no residual could clear a far row.
    is_guarded = options.guard_leverage and n_rows > n_columns + 1
    guard = fit_guard(sample.X, sample.weight) if is_guarded else None
    standardiser = Standardiser(measure_scaling(sample, centered), guard, keep_x)
    standard = standardiser.apply(rows)
    sample = standard if sample is rows else standardiser.apply(sample)
    ties = find_ties(sample, standardiser.scaling.y_zero)
    return Data(standardiser, standard, sample, credible_rows(sample, ties), ties, rows is given)


def with_key_rows(data: Data, is_key: Array) -> Data:
    """Draw the sample of a curve's many rows again, so that it holds these."""
    rows = data.rows._replace(is_key=is_key)
    sample = subsample(rows, sample_size(rows.X.shape[1]))
    ties = find_ties(sample, data.standardiser.scaling.y_zero)
    return data._replace(rows=rows, sample=sample, ties=ties)


def survey_size(n_columns: int) -> int:
    """Return how many of the rows in chunks are held in memory. Every sample is among them."""
    affordable = min(MANY_ROWS, _SURVEY_CELLS // n_columns)
    return max(affordable, JUDGED_ROWS, sample_size(n_columns))


def credible_rows(rows: Rows, ties: Ties) -> Rows:
    """Leave out limits, declared outliers and most of any pile, if enough rows remain to search."""
    piled = np.flatnonzero(rows.is_credible() & ties.on_piles(rows))
    credible = rows.is_credible() & ~ties.on_piles(rows)
    credible[thinned(piled, credible.sum() // _ROWS_PER_PILED)] = True
    is_enough = credible.sum() >= rows.X.shape[1] + _SPARE_ROWS
    return rows.take(credible) if is_enough and not credible.all() else rows


def noise_units(rows: Rows, fit_scatter: bool) -> Array:
    """Return each row's likely noise relative to a typical row's."""
    errors = np.broadcast_to(rows.y_err, len(rows.y))
    typical = typical_deviation(errors)
    if typical == 0:
        return np.ones(len(errors))
    if fit_scatter or rows.x_err is not None or not errors.all():
        return np.hypot(errors / typical, 1.0) / math.sqrt(2)
    return errors / typical
