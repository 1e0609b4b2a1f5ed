"""The straight line: its identifiable directions, its priors and its units."""

import math
from typing import Any

import numpy as np

from .._typing import Array, Draws
from ..inference._distributions import normal
from ..inference._newton import triangle
from ..inference._parallel import Runner
from ..inference._robust import blocks
from ._forms import LinePriors, Pilot
from ._likelihood import Relation, straight_line
from ._rows import Rows, Scaling
from ._trimmed import trimmed_lines

_PRIOR_WIDTH = 10.0  # In robust standard deviations of y.
_EPSILON = float(np.finfo(float).eps)


class LinearForm:
    """A line is its level at the center of X, then its slopes, all standardised."""

    is_linear = True

    def __init__(self, fit_intercept: bool) -> None:
        self.centered = fit_intercept

    def relation(self, scaling: Scaling) -> Relation:
        return straight_line

    def search(
        self,
        rows: Rows,
        sample: Rows,
        units: Array,
        scaling: Scaling,
        n_starts: int,
        generator: np.random.Generator,
        runner: Runner,
    ) -> Pilot:
        offsets = np.abs(scaling.x_center) / scaling.x_scale
        # A constant column is exactly zero by now, however large it was.
        offset = float(offsets[sample.X.any(axis=0)].max(initial=0))
        is_large = len(rows.y) > 10 * len(sample.y)
        self._decompose(sample if is_large else rows, offset)
        if is_large and self.unseen.size:
            self._decompose(rows, offset)
        design = straight_line(sample.X, self.basis.T).T / units[:, None]
        nowhere = np.zeros(len(units), dtype=bool)
        far = nowhere if sample.far is None else sample.far
        trusted = nowhere if sample.outlier_prior is None else sample.outlier_prior < 0.01
        found, scale = trimmed_lines(
            design, sample.y / units, sample.weight, far, trusted, n_starts, generator
        )
        lines = found @ self.basis.T
        size = abs(scaling.y_center) / scaling.y_scale + np.abs(lines[0, 1:]) @ (offsets + 1)
        self.reach = max(1.0, float(np.abs(found[0]).max(initial=0)))
        return Pilot(lines, scale, 1e-8 + 4 * _EPSILON * size)

    def _decompose(self, rows: Rows, offset: float) -> None:
        """Find directions in which the design is orthonormal, and those it cannot see."""
        n_terms = rows.X.shape[1] + 1
        root = np.zeros((n_terms, n_terms))
        for block in blocks(len(rows.y), min(n_terms, max(1, 8192 // n_terms))):
            X = rows.X[block]
            # Shrinking far rows keeps a fill value in X from deciding the rank.
            norms = np.maximum(np.einsum("ij,ij->i", X, X) / (100 * n_terms), 1.0)
            factor = np.sqrt(rows.weight[block] / norms)[:, None]
            stacked = np.concatenate([root, np.hstack([factor * self.centered, factor * X])])
            root = triangle(stacked)
        root /= math.sqrt(rows.weight.sum())
        self.x_mean = root[0, 1:] / root[0, 0] if self.centered else np.zeros(n_terms - 1)
        _, singular, directions = np.linalg.svd(root[int(self.centered) :, 1:])
        seen = singular > max(1e-11 * singular[0], 10 * _EPSILON * offset, 1e-14)
        # Fixing the signs makes the draws the same in any units.
        directions *= np.sign(directions @ np.sqrt(np.arange(2.0, n_terms + 1)))[:, None]

        def as_lines(slopes: Array) -> Array:
            return np.vstack([-self.x_mean @ slopes, slopes])

        level = np.eye(n_terms)[:, : int(self.centered)]
        self.basis = np.hstack([level, as_lines(directions[seen].T / singular[seen])])
        self.unseen = as_lines(directions[~seen].T)
        self.whitened_slopes = np.insert(singular[seen, None] * directions[seen], 0, 0.0, axis=1)
        self.underdetermined = self.basis.shape[1] >= len(rows.y)

    def priors(
        self, given: dict[str, Any] | None, pilot: Pilot, noise: float, scaling: Scaling
    ) -> LinePriors:
        basis, n_terms = self.basis, len(self.basis)
        root = np.eye(basis.shape[1])
        if given is None:
            return LinePriors(basis, root, np.empty((0, n_terms)), [])
        weak = normal(0.0, _PRIOR_WIDTH * max(self.reach, noise))
        if self.underdetermined:  # The directions share out the variance of y.
            weak = normal(0.0, weak.width / math.sqrt(basis.shape[1]))
        functions, priors = [self.whitened_slopes], [weak] * len(self.whitened_slopes)
        if "coef" in given:
            # The user's prior says something about the unseen directions too.
            basis, self.underdetermined = np.hstack([basis, self.unseen]), False
            root = np.eye(len(root), basis.shape[1])
            functions = [np.eye(n_terms)[1:]]
            own, units = given["coef"], scaling.y_scale / scaling.x_scale
            priors = [prior.standardised(0.0, unit) for prior, unit in zip(own, units, strict=True)]
        if "intercept" in given:
            functions.append(np.append(1.0, -scaling.x_center / scaling.x_scale)[None])
            (prior,) = given["intercept"]
            priors.append(prior.standardised(scaling.y_center, scaling.y_scale))
        elif self.centered:
            functions.append(np.append(1.0, self.x_mean)[None])
            priors.append(weak)
        return LinePriors(basis, root, np.vstack(functions), priors)

    def report(self, lines: Array, scaling: Scaling) -> Draws:
        coef = lines[:, 1:] * (scaling.y_scale / scaling.x_scale)
        level = scaling.y_center + scaling.y_scale * lines[:, 0]
        return {"coef": coef, "intercept": level - coef @ scaling.x_center}

    def state(self) -> dict[str, Any]:
        return {}

    def widen(self, lines: Array, generator: np.random.Generator) -> Array:
        """With more columns than rows, let unseen slopes vary as much as the seen ones."""
        n_seen = len(self.whitened_slopes)
        if not (self.underdetermined and n_seen and self.unseen.size):
            return lines
        noise = generator.standard_normal((len(lines), self.unseen.shape[1]))
        size = math.sqrt(np.mean(lines[:, 1:] ** 2) * (lines.shape[1] - 1) / n_seen)
        return lines + size * (noise - noise.mean(axis=0)) @ self.unseen.T
