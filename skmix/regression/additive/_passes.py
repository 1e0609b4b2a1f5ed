"""Passes over the rows, each of which is judged by the fit without it.

As in expectation propagation (Minka 2001), a row enters the normal equations through a normal
stand-in for its likelihood, which is chosen against what the other rows predict for it.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from ..._numerics._normal import mean_beyond
from ..._typing import Array
from ..data._chunked import add_up
from ..data._rows import Rows
from ._basis import BENDS, LINE, Basis, Block, Design
from ._gaussian import Equations, Gaussian
from ._link import Link
from ._scales import FIRST_VARIANCE, learn_pivots, learn_scales, solve, supported

_KEPT_CELLS = 40_000_000  # A larger design is built again in each pass.
_MOST_LEVERAGE = 1 - 1e-9
_FURTHEST_LIMIT = 30.0  # In sd: further out, its stand-in would be all rounding.


class Sites(NamedTuple):
    """Each row's stand-in, on the scale of the sum of the terms."""

    precision: Array
    response: Array

    def towards(self, other: Self, share: float) -> Self:
        old, new = (1 - share) * self.precision, share * other.precision
        total = old + new + np.finfo(float).tiny
        return type(self)(total, (old * self.response + new * other.response) / total)

    def leverage(self, variance: Array, weight: Array) -> Array:
        return np.minimum(variance * self.precision * np.minimum(weight, 1), _MOST_LEVERAGE)

    def left_out(self, total: Array, variance: Array, weight: Array) -> tuple[Array, Array]:
        """Take one copy of each row out of its own normal posterior."""
        leverage = self.leverage(variance, weight)
        rest = 1 - leverage
        return total - (self.response - total) * leverage / rest, variance / rest


class State:
    """The relation as it stands, on some rows."""

    def __init__(self, rows: Rows, link: Link, basis: Basis, sites: Sites) -> None:
        self.rows, self.link, self.sites, self.y = rows, link, sites, link.standardise(rows.y)
        self._missing = np.isnan(rows.X)
        self.restart(basis)

    def restart(self, basis: Basis) -> None:
        self.basis, self.variances = basis, np.full(len(basis.blocks), FIRST_VARIANCE)
        self._designs: list[tuple[slice, Design]] = []
        self._is_solved = False

    def ungroup(self) -> None:
        """Make every coefficient a shared one."""
        variances = self.variances
        self.restart(self.basis._replace(grouping=-1))
        self.variances = variances
        self.refit()

    def designs(self) -> Iterable[tuple[slice, Design]]:
        if len(self.y) * sum(map(len, self.basis.owners())) > _KEPT_CELLS:
            return self.basis.designs(self.rows.X)
        self._designs = self._designs or list(self.basis.designs(self.rows.X))
        return self._designs

    def add(self, blocks: list[Block], variance: float) -> None:
        self._is_solved = False
        self.basis = self.basis._replace(blocks=self.basis.blocks + blocks)
        self.variances, self._designs = np.append(self.variances, [variance] * len(blocks)), []

    def refit(self, n_pairs: int | None = None) -> None:
        """Solve for the sites. Given the number of pairs on offer, drop the needless blocks too."""
        if self._is_solved and self.gaussian.own_mean.shape[1] > 1:
            self.basis, self._designs = learn_pivots(self.basis, self.gaussian), []
        precision, n_groups = self.sites.precision * self.rows.weight, self.basis.n_groups
        equations = None
        for part, design in self.designs():
            own = Equations.of(design, n_groups, precision[part], self.sites.response[part])
            equations = own if equations is None else add_up([equations, own])
        assert equations is not None
        self.variances = learn_scales(self.basis, equations, self.variances)
        if n_pairs is not None:
            is_kept = supported(self.basis, equations, self.variances, n_pairs)
            equations = equations.keeping(*(is_kept[each] for each in self.basis.owners()))
            self.basis, self.variances = self.basis.keeping(is_kept), self.variances[is_kept]
            self._designs = []
        self.adopt(solve(self.basis, equations, self.variances))

    def adopt(self, gaussian: Gaussian) -> None:
        self.gaussian, self._is_solved = gaussian, True
        self.total, self.variance = np.empty((2, len(self.y)))
        for part, design in self.designs():
            self.total[part], self.variance[part] = (
                gaussian.means(design),
                gaussian.variances(design),
            )
        self.others, self.doubt = self.sites.left_out(self.total, self.variance, self.rows.weight)
        unknown = self._missing @ self.column_variances() if self._missing.any() else 0.0
        self.mean, self.mean_variance = self.link.moments(self.others, self.doubt + unknown)

    def column_variances(self) -> Array:
        """Return the variance of each column's own term, which is what a missing value hides."""
        (owners, _), blocks = self.basis.owners(), self.basis.blocks
        weights = np.zeros((len(owners), self.rows.X.shape[1]))
        for index, block in enumerate(blocks):
            if block.kind in (LINE, BENDS):
                weights[owners == index, *block.columns] = self.gaussian.mean[owners == index]
        terms = np.vstack([design.shared @ weights for _, design in self.designs()])
        return np.ma.array(terms, mask=self._missing).var(axis=0).filled(0.0)

    def residuals(self, variance: Array) -> tuple[Array, Array]:
        """Return each row's standardised residual, and its information as a measurement's share.

        A limit has those that it is expected to have.
        """
        z = (self.y - self.mean) / np.sqrt(variance)
        if self.rows.censored is None:
            return z, np.ones(len(z))
        at, is_measured = z.clip(-_FURTHEST_LIMIT, _FURTHEST_LIMIT), self.rows.is_measured()
        beyond = mean_beyond(at, np.where(is_measured, 1, self.rows.censored))
        information = np.maximum(beyond * (beyond - at), np.finfo(float).tiny ** 0.5)
        return np.where(is_measured, z, beyond), np.where(is_measured, 1.0, information)

    def reweigh(self, variance: Array, trust: Array, share: float) -> None:
        """Move the sites, given each row's whole ``variance`` and how far it is an inlier."""
        z, information = self.residuals(variance)
        response = self.mean + np.sqrt(variance) * z / information
        gain, slope = trust * information, self.link.value(self.total) if self.link.is_log else 1.0
        doubt = np.minimum(self.link.moments(self.others, self.doubt)[1], _MOST_LEVERAGE * variance)
        precision = gain / (variance - np.minimum(gain, 1) * doubt) * slope**2
        response = self.total + (response - self.link.value(self.total)) / slope
        self.sites = self.sites.towards(Sites(precision, response), share)
