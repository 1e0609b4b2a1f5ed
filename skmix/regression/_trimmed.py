"""High-breakdown lines by least trimmed squares (Rousseeuw & Van Driessen 2006)."""

import math

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._robust import weighted_median

_SEARCH_FLOPS = 1e8


class _LeastSquares:
    """Solves one design under many sets of row weights at once."""

    def __init__(self, design: Array, y: Array, weight: Array) -> None:
        self.design, self.y = design, y
        n_rows, size = design.shape
        # Rows of enormous leverage would swamp the normal equations.
        norms = (design**2).sum(axis=1)
        limit = 1e4 * max(float(np.mean(np.sort(norms)[: n_rows * 3 // 4 + 1])), size, 1)
        self.weight = weight * limit / np.maximum(norms, limit)
        self.products = None
        if n_rows * size**2 < 2e6:
            self.products = (design[:, :, None] * design[:, None]).reshape(n_rows, -1)

    def residuals(self, lines: Array) -> Array:
        return self.y - lines @ self.design.T

    def gram(self, weights: Array) -> Array:
        size = self.design.shape[1]
        if self.products is None:
            gram = np.array([(self.design.T * each) @ self.design for each in weights])
        else:
            gram = (weights @ self.products).reshape(len(weights), size, size)
        diagonal = np.arange(size)
        gram[:, diagonal, diagonal] += 1e-13 * gram.trace(axis1=1, axis2=2)[:, None] + 1e-200
        return gram

    def solve(self, shares: Array, target: Array) -> Array:
        weights = shares * self.weight
        moments = (weights * target) @ self.design
        return np.linalg.solve(self.gram(weights), moments[..., None])[..., 0]

    def refit(self, lines: Array, residuals: Array, cutoffs: Array | float) -> Array:
        """Refit to the rows within ``cutoffs``.

        The others keep a trace of weight, which settles what the kept rows leave
        open: a rare category's coefficient, say.
        """
        sizes = np.abs(residuals)
        reach = np.maximum(cutoffs, 1e-3)
        shares = np.where(sizes <= cutoffs, 1.0, 1e-7 * reach / np.maximum(sizes, reach))
        return lines + self.solve(shares, residuals)


def trimmed_lines(
    design: Array,
    y: Array,
    weight: Array,
    far: Array,
    trusted: Array,
    n_starts: int,
    generator: np.random.Generator,
) -> tuple[Array, float]:
    """Return candidate coefficients, the most robust first, and its residuals' scale.

    The scale is NaN if too few rows are left over to measure it.
    """
    n_rows, size = design.shape
    if np.sort(weight)[-size - 1 :].sum() > 0.4 * weight.sum():
        weight = np.ones(n_rows)  # A few heavy rows could be fitted exactly and pass for half.
    problem = _LeastSquares(design, y, weight / weight.mean())
    plain = problem.solve(np.ones((1, n_rows)), y)
    if n_rows <= size + 1:
        return plain, math.nan

    fixed = [np.zeros_like(plain), _least_absolute(problem, np.where(far, 1e-3, 1.0)), plain]
    if trusted.any():
        fixed.append(_least_absolute(problem, np.where(trusted, 1.0, 1e-4)))
    needed = 5 / 0.62 ** min(size, 20)  # For a clean subset among 38% outliers.
    affordable = _SEARCH_FLOPS / (n_rows * max(size, 1) ** 2)
    n_subsets = int(min(max(4 * n_starts, min(needed, 250)), affordable, 2e6 / n_rows))
    keys = generator.exponential(size=(n_subsets, n_rows)) * np.where(far, 5.0, 1.0) / weight
    chosen = keys <= np.sort(keys, axis=1)[:, [max(size - 1, 0)]]
    lines = np.concatenate([*fixed, problem.solve(chosen, y)] if n_subsets else fixed)

    # Every fourth start covers under half the rows, to find the lines that a minority follows.
    half = 0.5 + size / (2 * n_rows)
    coverage = np.full(len(lines), half)
    coverage[len(fixed) :: 4] = 0.3 + 0.7 * size / n_rows
    for step in range(3):
        residuals = problem.residuals(lines)
        cutoffs = row_quantiles(np.abs(residuals), weight, coverage)
        if step == 1 and len(lines) > 8 * n_starts:
            # One step tells the promising starts from the rest.
            relative = cutoffs[:, 0] / np.where(coverage == half, 1.0, 0.6)
            promising = np.argsort(relative, kind="stable")[: 6 * n_starts]
            lines, residuals, cutoffs, coverage = (
                each[promising] for each in (lines, residuals, cutoffs, coverage)
            )
        lines = problem.refit(lines, residuals, cutoffs)

    sizes = np.abs(problem.residuals(lines))
    cutoffs = row_quantiles(sizes, weight, np.full(len(lines), half))
    best = np.argmin((np.minimum(sizes, cutoffs) ** 2) @ weight)
    pilot, scale = _reweight(problem, lines[[best]], float(cutoffs[best, 0]))
    pilot, scale = _prefer_tight_half(problem, lines, sizes, pilot, scale)

    # Concentration discards half the rows; the unconcentrated starts keep rare categories.
    wide = np.concatenate([*fixed[1:], lines[coverage == half]])
    for _ in range(2):
        wide = problem.refit(wide, problem.residuals(wide), 3 * scale)
    return np.concatenate([pilot, wide, plain, lines[coverage < half]]), scale


def row_quantiles(sizes: Array, weight: Array, levels: Array) -> Array:
    """Return one weighted quantile of each row of ``sizes``, as a column."""
    n_rows = sizes.shape[1]
    if weight.min() == weight.max():
        ordered, rank = np.sort(sizes, axis=1), (levels * n_rows).astype(int)
    else:
        order = np.argsort(sizes, axis=1)
        ordered = np.take_along_axis(sizes, order, axis=1)
        rank = (np.cumsum(weight[order], axis=1) <= levels[:, None] * weight.sum()).sum(axis=1)
    return np.take_along_axis(ordered, np.minimum(rank, n_rows - 1)[:, None], axis=1)


def _least_absolute(problem: _LeastSquares, shares: Array) -> Array:
    line = np.zeros((1, problem.design.shape[1]))
    for _ in range(10):
        residuals = problem.residuals(line)
        sizes = np.abs(residuals)
        smallest = 0.3 * np.sort(sizes[0])[sizes.size // 2] + 1e-9
        line = line + problem.solve(shares * smallest / np.maximum(sizes, smallest), residuals)
    return line


def _reweight(problem: _LeastSquares, line: Array, half_width: float) -> tuple[Array, float]:
    """Take back each row that a t-test on its prediction error does not reject."""
    n_rows, size = problem.design.shape
    scale = half_width / 0.6745 * (1 + (3 + size) / (n_rows - size))
    residuals = problem.residuals(line)
    kept = np.abs(residuals) <= half_width
    for _ in range(8):
        weights = kept * problem.weight
        spread = problem.design @ np.linalg.inv(problem.gram(weights)[0])
        leverage = np.minimum((spread * problem.design).sum(axis=1), 10.0)
        factor = special.stdtrit(max(kept.sum() - size, 2), 0.996)
        cutoffs = np.maximum(factor * scale * np.sqrt(1 + np.abs(leverage)), half_width)
        previous, kept = kept, np.abs(residuals) <= np.maximum(cutoffs, 1e-10)
        line = problem.refit(line, residuals, np.maximum(cutoffs, 1e-10))
        residuals = problem.residuals(line)
        variance = np.average(residuals[kept] ** 2, weights=problem.weight[kept[0]])
        scale = 1.03 * math.sqrt(variance * kept.sum() / max(kept.sum() - size, 1))
        if (kept == previous).all():
            break
    return line, scale


def _prefer_tight_half(
    problem: _LeastSquares, lines: Array, sizes: Array, pilot: Array, scale: float
) -> tuple[Array, float]:
    """Replace a pilot that spans two populations by a line that half the rows follow closely."""
    (n_rows, size), weight = problem.design.shape, problem.weight
    cutoffs = row_quantiles(sizes, weight, np.full(len(lines), 0.35 + 0.65 * size / n_rows))[:, 0]
    line, core = lines[[cutoffs.argmin()]], float(cutoffs.min())
    if not core < scale / 4:
        return pilot, scale
    for _ in range(6):
        residuals = problem.residuals(line)
        kept = np.abs(residuals[0]) <= max(3 * core, 1e-10)
        line = problem.refit(line, residuals, max(3 * core, 1e-10))
        variance = np.average(problem.residuals(line)[0, kept] ** 2, weights=weight[kept])
        core = 1.03 * math.sqrt(variance * kept.sum() / max(kept.sum() - size, 1))
    share = np.average(kept, weights=weight)
    spanned = np.average(np.abs(problem.residuals(pilot)[0]) < 3 * scale, weights=weight)
    # The gain in log-likelihood must pay for naming the rows, and for the search.
    gain = (kept.sum() - 2 * size) * math.log(scale / max(core, 1e-10))
    is_better = share > 0.47 and spanned > share + 0.2 and gain > 0.7 * n_rows + 4
    return (line, core) if is_better else (pilot, scale)


def trimmed_scale(residuals: Array, weight: Array, n_fitted: int) -> float:
    """Return the scale of the residuals' normal core."""
    sizes = np.abs(residuals)
    scale = float(weighted_median(sizes, weight)) / 0.6745
    for _ in range(8):
        kept = sizes <= 2.7 * scale
        variance = np.average(sizes[kept] ** 2, weights=weight[kept])
        scale = 1.03 * math.sqrt(variance * kept.sum() / max(kept.sum() - n_fitted, 1))
    return scale
