"""A sampled mixture's answers for exact values, interpolated between a few full averages."""

import math
from collections.abc import Callable
from functools import singledispatch

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks, thinned
from ..._numerics._panels import Panels
from ..._typing import Array
from ..data._column import Cells
from ..data._grouping import Grouping
from ..data._limits import ABOVE, BELOW
from ..data._scaling import MEAN
from ._distribution import bisect, cdf, ppf, tails
from ._predictor import MixtureDensity
from ._result import ColumnFit

_MOST_DRAWS = 4_000
_REACHES = 2.0 ** np.arange(1, 24, 2)  # The distances of panels' edges from a mean, in its widths.
_CLOSEST = 0.5  # An edge is left out if the last is within this share of its reach.
_TOLERANCE = 5e-7  # The error allowed in a probability.
_CDF_TOLERANCE = 1e-5  # Tails cost thrice as much, and overstate their error.
_FLOOR = 1e-200  # Added to a probability, so that its logarithm is finite.


class Tabulated(MixtureDensity):
    """Values with errors, and limits, are left to ``each``, which may have fewer draws."""

    def __init__(self, draws: Array, each: MixtureDensity, values: Array) -> None:
        super().__init__(draws, each.recording)
        self.each, self.point = each, MixtureDensity(values[None], each.recording)
        self.whole = MixtureDensity(draws, each.recording)
        _, means, stds = values
        with np.errstate(over="ignore"):
            reaches = np.outer(stds, np.append(-_REACHES, _REACHES))
            places = (means[:, None] + reaches).ravel()
        edges = [-math.inf]
        for place, reach in sorted(zip(places, np.abs(reaches).ravel(), strict=True)):
            if math.isfinite(place) and place > edges[-1] + _CLOSEST * min(reach, stds.max()):
                edges.append(place)
        window, outliers = self.recording.window, self.recording.outliers
        steps = [end for end in window if math.isfinite(end)] + list(
            outliers.edges if outliers else []
        )
        self.edges = np.unique(np.clip(edges[1:] + steps, *window))

    def _by_kind(
        self,
        cells: Cells,
        of_exact: Callable[[Array], Array],
        of_others: Callable[[Cells], Array],
        result: Array,
    ) -> Array:
        """Fill and return ``result``: exact values by one function, and the rest by the other."""
        for block in blocks(len(result), 1):
            some, own = cells.take(block), result[block]
            is_exact = np.ones(len(own), dtype=bool)
            for marks in (some.errors, some.sides):
                is_exact &= True if marks is None else marks == 0
            if is_exact.all():
                own[:] = of_exact(some.values)
            else:
                own[is_exact] = of_exact(some.values[is_exact])
                own[~is_exact] = of_others(some.take(~is_exact))
        return result

    def _panels(self, function: Callable[[Array], Array], width: int = 1) -> Panels:
        return Panels(function, self.edges, width, _TOLERANCE)

    def fill_memberships(self, cells: Cells, result: Array) -> None:
        width = result.shape[1]
        logs = self._panels(lambda x: np.log(self.whole.memberships(Cells(x)) + _FLOOR), width)

        def of_exact(x: Array) -> Array:
            shares = np.exp(logs(x))
            shares[shares < math.sqrt(_FLOOR)] = 0.0
            return shares / (shares @ np.ones(width))[:, None]

        self._by_kind(cells, of_exact, self.each.memberships, result)

    def labels(self, cells: Cells) -> Array:
        return self.memberships(cells).argmax(axis=1)

    def outlier_proba(self, cells: Cells) -> Array:
        logs = self._panels(lambda x: np.log(self.outlier_shares(Cells(x)) + _FLOOR)[:, None])

        def of_exact(x: Array) -> Array:
            shares = np.minimum(np.exp(logs(x)[:, 0]), 1.0)
            return np.where(np.isin(x, self.recording.fills), 1.0, shares)

        if self.recording.outliers is None:
            return super().outlier_proba(cells)
        return self._by_kind(cells, of_exact, self.each.outlier_proba, np.empty(len(cells.values)))

    def log_density(self, cells: Cells) -> Array:
        unit = math.log(self.point.stds.max())  # The tolerance must not hang on the user's.
        logs = self._panels(lambda x: self.whole.log_density(Cells(x))[:, None] + unit)
        result = np.empty(len(cells.values))
        return self._by_kind(cells, lambda x: logs(x)[:, 0] - unit, self.each.log_density, result)

    def _log_odds(self) -> Panels:
        def log_odds(x: Array) -> Array:
            sides = np.where(cdf(self.point, x) < 0.5, BELOW, ABOVE)
            return (-sides * special.logit(tails(self.whole, x, sides)))[:, None]

        return Panels(log_odds, self.edges, 1, _CDF_TOLERANCE)

    def cdf(self, x: Array) -> Array:
        return special.expit(self._log_odds()(x)[:, 0])

    def ppf(self, levels: Array) -> Array:
        log_odds, wanted = self._log_odds(), special.logit(levels)
        at_edges = np.maximum.accumulate(log_odds.function(self.edges)[:, 0])
        places = np.searchsorted(at_edges, wanted)
        is_inside = np.isfinite(wanted) & (places > 0) & (places < len(at_edges))
        result, places, wanted = np.empty(len(levels)), places[is_inside], wanted[is_inside]
        result[~is_inside] = ppf(self.whole, levels[~is_inside])
        result[is_inside] = bisect(
            lambda x: log_odds(x)[:, 0] < wanted, self.edges[places - 1], self.edges[places]
        )
        return result


class Grouped(MixtureDensity):
    """The memberships of groups that are not single components."""

    def __init__(self, fit: ColumnFit, grouping: Grouping) -> None:
        super().__init__(fit.values[None], fit.recording)
        self.grouping = grouping

    def fill_memberships(self, cells: Cells, result: Array) -> None:
        for block in blocks(len(result), self.draws.size):
            result[block] = self.memberships(cells.take(block))

    def memberships(self, cells: Cells) -> Array:
        return self.grouping.memberships(cells, self.draws[0], self.recording.window)

    def labels(self, cells: Cells) -> Array:
        shares = np.empty((len(cells.values), len(self.grouping.peaks)))
        self.fill_memberships(cells, shares)
        return shares.argmax(axis=1)


@singledispatch
def average_draws(
    fit: ColumnFit, draws: Array, each: MixtureDensity, typical: Array
) -> MixtureDensity:
    """Return what averages a sampled fit's answers. The arguments are those of ``Tabulated``."""
    return Tabulated(draws, each, typical)


def for_groups(fit: ColumnFit) -> MixtureDensity:
    """Return what gives the memberships."""
    return _for_components(fit) if fit.grouping is None else Grouped(fit, fit.grouping)


def _for_components(fit: ColumnFit) -> MixtureDensity:
    each = MixtureDensity.of_components(fit)
    if fit.sampled is None:
        return each
    draws = thinned(fit.sampled.draws.reshape(-1, *fit.values.shape), _MOST_DRAWS)
    # Sorted by their means, the components are the same whatever order the user asked for.
    typical = np.take_along_axis(draws, draws[:, None, MEAN].argsort(), axis=-1).mean(axis=0)
    return average_draws(fit, draws, each, typical)


def for_density(fit: ColumnFit) -> MixtureDensity:
    """Return what gives the density, averaged over the number of components if that was sampled."""
    if fit.sizes is None:
        return _for_components(fit)
    each = MixtureDensity.of_density(fit)
    return average_draws(fit, each.draws, each, fit.values)


def cdf_of(fit: ColumnFit, x: Array) -> Array:
    predictor = for_density(fit)
    return predictor.cdf(x) if isinstance(predictor, Tabulated) else cdf(predictor, x)


def ppf_of(fit: ColumnFit, levels: Array) -> Array:
    predictor = for_density(fit)
    return predictor.ppf(levels) if isinstance(predictor, Tabulated) else ppf(predictor, levels)
