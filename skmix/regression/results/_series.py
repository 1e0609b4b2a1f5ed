"""Serial correlation: how alike neighbouring residuals are, and how much that widens a fit.

The widening is a sandwich, with a first-order autoregression for the noise. Slopes are each
inlier's, over its sd, in coordinates whose posterior is a unit normal if the rows are independent.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._linear_algebra import covariance_root
from ..._typing import Array, Draws
from ...inference._chains import Sample
from ...inference._newton import Mode
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..model._likelihood import Likelihood
from ..model._posterior import Posterior
from ..model._relation import slopes_along
from ..model._straightened import Straightened
from ..model.parts._apart import APART

_LAGS = (1, 2)
_CLEAR = 2.5  # Independent rows reach this many standard errors once in 160 fits.
_MATTERS = 0.1  # Under a smaller correlation, a 90% interval still covers over 86%.
# Rows are sorted by y if its rises outnumber its falls, or the reverse, by this share of the steps.
_SORTED = 0.5

_HIGHEST = 0.98  # The highest correlation that is allowed for.
# Student's t, with half as many degrees of freedom as the rows are worth, adds this.
_T_INFLATION = 4.0
_FEWEST_INDEPENDENT = 22  # A series that is worth fewer rows does not show its own correlation.


InOrder = Callable[[Callable[[Rows], Array]], Array]  # Sums over the user's rows, as they came.


class Neighbours(NamedTuple):
    """Sums over pairs of inliers. The first three are for each lag."""

    n_pairs: Array
    product: Array
    square: Array
    total: float
    product_square: float
    n_steps: int  # Of y,
    y_rises: float  # and how many more of them go up than down.
    fitted_rises: float

    @classmethod
    def of(cls, y: Array, fitted: Array, z: Array, is_inlier: Array) -> Self:
        z = z.clip(-APART, APART) * is_inlier
        sums = []
        for lag in _LAGS:
            first, second = z[:-lag], z[lag:]
            is_pair = is_inlier[:-lag] & is_inlier[lag:] & (first != second)  # A repeat is none.
            first, second = first * is_pair, second * is_pair
            products, total = first * second, (first.sum() + second.sum()) / 2
            square = (first @ first + second @ second) / 2
            sums.append([is_pair.sum(), products.sum(), square, total, products @ products])
        count, product, square, total, product_square = np.transpose(sums)
        steps = np.sign(np.diff(y))
        rises = float(steps.sum()), float(np.sign(np.diff(fitted)) @ np.abs(steps))
        n_steps = int(np.count_nonzero(steps))
        return cls(count, product, square, total[0], product_square[0], n_steps, *rises)

    @property
    def _covariance(self) -> float:
        return self.product[0] - self.total**2 / max(self.n_pairs[0], 1)

    @property
    def correlation(self) -> float:
        variance = self.square[0] - self.product[0] + self._covariance
        return float(self._covariance / variance) if variance > 0 else 0.0

    @property
    def are_alike(self) -> bool:
        is_clear = self._covariance > _CLEAR * math.sqrt(self.product_square)
        return bool(is_clear and self.correlation > _MATTERS)

    @property
    def is_sorted_by_y(self) -> bool:
        """In a series, noise can only make y less steady than the relation."""
        return abs(self.y_rises) > max(_SORTED * self.n_steps, abs(self.fitted_rises))

    @property
    def is_series(self) -> bool:
        return self.are_alike and not self.is_sorted_by_y

    @property
    def noise_correlation(self) -> float:
        """Return the part that a slow bend would not explain: from the growth of differences.

        Over two rows, first-order noise differs by less than twice what it does over one.
        """
        near, far = (self.square - self.product) / self.n_pairs.clip(1)
        is_noise = self.is_series and near < far < 2 * near
        return min(float(far / near) - 1, self.correlation) if is_noise else 0.0


class Widening(NamedTuple):
    matrix: Array | None  # For the draws' offsets, in those coordinates.
    notes: list[str]
    cautions: list[str]


def shared_information(slopes: Array, correlation: float) -> Array:
    """Sum the products of different rows' slopes, each times the correlation at its distance."""
    from scipy import signal  # Importing it takes a while.

    earlier = signal.lfilter([0.0, correlation], [1.0, -correlation], slopes, axis=0)
    half = slopes.T @ earlier
    return half + half.T


def review_series(
    wanted: str, neighbours: Neighbours, shared_at: Callable[[float], Array]
) -> Widening:
    """Return the widening that the rows call for, with any notes and warnings.

    ``shared_at`` gives ``shared_information`` for all rows.
    """
    if wanted == "correct" and neighbours.is_sorted_by_y:
        caution = (
            'The rows are sorted by y, so they are no series, and serial_correlation="correct" '
            "changed nothing. Pass them in the order in which they were measured."
        )
        return Widening(None, [], [caution] if neighbours.are_alike else [])
    if wanted == "ignore" or not (neighbours.is_series or wanted == "correct"):
        return Widening(None, [], [])
    seen, count = neighbours.correlation, max(neighbours.n_pairs[0], 1)
    # The fit has taken the slowest part of the noise, so the residuals show too little of it.
    shared = shared_at(correlation := float(np.clip(seen, 0, _HIGHEST)))
    taken = max(np.trace(shared), 0.0)
    correlation += ((1 - correlation) * (taken + 1) + 2 * correlation) / count
    correlation = min(correlation + min(seen, 0), _HIGHEST)
    values, axes = np.linalg.eigh(shared_at(max(correlation, 0.0)))
    worth = count * (1 - correlation) / (1 + correlation)
    # The scatter is too small for the same reason; and the correlation is itself uncertain.
    left = 1 - np.clip(values.sum() / count, 0, 0.5)
    inflation = 1 + _T_INFLATION / max(worth, _T_INFLATION)
    factors = np.sqrt((1 + inflation * values.clip(0)) / left)
    widest = factors.max(initial=1)
    found = f"Neighbouring rows' residuals have a correlation of {seen:.2f}"
    if wanted == "warn":
        caution = (
            f"{found}, so the relation's intervals should be up to {widest:.1f} "
            'times as wide. If the rows are a series, set serial_correlation="auto". A missing '
            "term, or groups whose rows lie together, do this too."
        )
        return Widening(None, [], [caution])
    note = f"{found}, so the relation's intervals are up to {widest:.1f} times as wide."
    caution = (
        f"{found}, so the series is worth only about {max(worth, 1):.0f} independent rows, and "
        "even the widened intervals may be too narrow. Fit differences, or a longer series. If "
        "the rows are no series, a term or their groups are missing."
    )
    is_short = neighbours.are_alike and worth < _FEWEST_INDEPENDENT
    return Widening(axes * factors @ axes.T, [note], [caution] if is_short else [])


def _root(posterior: Posterior, mode: Mode) -> Array:
    place = posterior.layout.slices["relation"]
    return covariance_root(mode.information[place, place])


def relation_steps(posterior: Posterior, mode: Mode) -> Array:
    """Return moves of the relation's parameters by one posterior sd, in shape (n_free, n_terms)."""
    return (posterior.layout.linear("relation").basis @ _root(posterior, mode)).T


def shared_at(
    posterior: Posterior,
    standardiser: Standardiser,
    mode: Mode,
    in_order: InOrder,
    correlation: float,
) -> Array:
    """Return ``shared_information`` of all rows at the mode, in shape (n_free, n_free)."""
    point = posterior.layout.values(mode.position[None])
    steps = relation_steps(posterior, mode)
    return in_order(
        partial(_shared_of_rows, posterior.likelihood, standardiser, point, steps, correlation)
    )


def _shared_of_rows(
    likelihood: Likelihood,
    standardiser: Standardiser,
    point: Draws,
    steps: Array,
    correlation: float,
    rows: Rows,
) -> Array:
    """Return the part of ``shared_at`` that these consecutive rows make."""
    total = np.zeros((len(steps), len(steps)))
    for block in blocks(len(rows.y), 1):
        part = standardiser.apply(rows.take(block))
        slopes = slopes_along(likelihood.relation, part.X, point["relation"][0], steps)
        with np.errstate(all="ignore"):
            inlier_weight = part.weight * (likelihood.shares(part, point).either() < 0.5)
            slopes *= np.sqrt(inlier_weight / likelihood.moments(part, point).variance)
        total += shared_information(np.nan_to_num(slopes.T, posinf=0, neginf=0), correlation)
    return total


def widened(posterior: Posterior, mode: Mode, sample: Sample, matrix: Array) -> Sample:
    """Stretch the draws where any ridge is straight. One that would leave the bounds stays."""
    layout = posterior.layout
    target = Straightened.about(posterior, mode)
    root = _root(posterior, mode)
    place = layout.slices["relation"]
    old, line = sample.positions.reshape(-1, layout.size).copy(), layout.linear("relation")
    old[:, place] = (sample.draws["relation"] - line.origin) @ line.inverse.T  # As put in order.
    new = target.convert(old, to_true=False)[0].copy()
    center = new[:, place].mean(axis=0)
    new[:, place] = center + (new[:, place] - center) @ (root @ matrix @ np.linalg.inv(root)).T
    new = target.convert(new)[0]
    new = np.where((layout.inside(new) & np.isfinite(new).all(axis=1))[:, None], new, old)
    moves = (new - old)[:, place] @ line.basis.T
    points = posterior.space.in_order(sample.draws["relation"] + moves)
    return sample._replace(
        positions=new.reshape(sample.positions.shape), draws=sample.draws | {"relation": points}
    )
