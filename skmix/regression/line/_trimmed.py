"""The first fit of a line, by least trimmed squares (Rousseeuw & Van Driessen 2006)."""

import math
from typing import cast

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks
from ..._numerics._linear_algebra import RIDGE
from ..._numerics._robust import MAD_TO_STD, row_quantiles, small_sample_factor, trimmed_std
from ..._typing import Array, Generator
from ..data._options import ModelOptions
from ..data._preparation import Data, noise_units
from ..data._rows import Rows
from ..data._sampling import subsample
from ..model._pilot import RESOLUTION, Pilot
from ..model.parts._x_errors import SLOPES
from ..starts._guesses import CORE, coverage
from ._relation import LINE
from ._space import EPSILON, find_directions, largest_offset

# A row with over this multiple of the usual leverage would swamp the normal equations.
_MOST_LEVERAGE = 1e4
_TRACE = 1e-7  # A rejected row's weight.
_LEAST_REACH = 1e-3  # That weight falls off beyond the cutoff, but never nearer than this.
_ABSOLUTE_STEPS = 10  # The reweightings towards least absolute deviations.
_SMOOTHING = 0.3  # Rows weigh alike under this share of the median residual.

# Enough to tell a good line from a bad one.
_SEARCH_ROWS = 300
_SEARCH_PER_COLUMN = 15
# Random subsets are drawn until _CLEAN_SUBSETS of them should be free of outliers, if _CLEAN_SHARE
# of the rows are good. Each start gets a few in any case.
_CLEAN_SUBSETS = 5
_CLEAN_SHARE = 0.62
_SUBSETS_PER_START = 4
# The search's budgets of subsets, arithmetic and memory.
_MOST_SUBSETS = 250
_MOST_FLOPS = 1e8
_MOST_CELLS = 2e6
# Rows few enough to be fitted exactly must not weigh this much, and pass for half.
_HEAVY_SHARE = 0.4
_FAR_WEIGHT = 1e-3  # The weight of a row that is far out in X, in least absolute deviations.
_FAR_RARITY = 5.0  # Such a row is drawn into a subset this many times less often.
# A row with an outlier_prior under this rate is trusted. In one start, the others get this weight.
_TRUSTED_RATE = 0.01
_UNTRUSTED_WEIGHT = 1e-4
_CONCENTRATIONS = 3
_PROMISING_PER_START = 6  # One step tells the promising starts from the rest.
# Rows within this many sd are kept. The level is about the same cutoff, for a t-test.
_KEPT_WIDTHS = 3.0
_KEPT_LEVEL = 0.996
_MOST_REFITS = 8
_MOST_HAT = 10.0  # Bounds a far row's cutoff.
_EXACT = 1e-10  # A standardised residual under this is rounding.
# A line replaces the first fit if it is _TIGHTER times as tight, holds _NEARLY_HALF of the rows,
# and leaves out a share _LEFT_OUT that the first fit spans. Its gain in log-likelihood must also
# pay for saying which rows it holds (log 2 for each row), and for having been searched for.
_TIGHTER = 4
_NEARLY_HALF = 0.47
_LEFT_OUT = 0.2
_NAMING_COST = 0.7
_SEARCH_COST = 4


class BatchedLeastSquares:
    """Solves one design under many sets of row weights at once."""

    def __init__(self, design: Array, y: Array, weight: Array) -> None:
        self.design, self.y = design, y
        n_rows, size = design.shape
        norms = (design**2).sum(axis=1)
        limit = _MOST_LEVERAGE * max(float(np.mean(np.sort(norms)[: n_rows * 3 // 4 + 1])), size, 1)
        self.weight = weight * limit / np.maximum(norms, limit)

    def residuals(self, lines: Array) -> Array:
        return self.y - lines @ self.design.T

    def gram(self, weights: Array) -> Array:
        """Return the design's products (n_sets, k, k) under weights of shape (n_sets, n_rows)."""
        parts = (weights[block, None] for block in blocks(len(weights), self.design.size))
        gram = np.concatenate([(self.design.T * each) @ self.design for each in parts])
        diagonal = np.arange(self.design.shape[1])
        gram[:, diagonal, diagonal] += RIDGE * gram.trace(axis1=1, axis2=2)[:, None] + 1e-200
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
        reach = np.maximum(cutoffs, _LEAST_REACH)
        shares = np.where(sizes <= cutoffs, 1.0, _TRACE * reach / np.maximum(sizes, reach))
        return lines + self.solve(shares, residuals)

    def least_absolute(self, shares: Array) -> Array:
        """Return the line (1, k) of least absolute deviations, under weights of shape (n_rows,)."""
        line = np.zeros((1, self.design.shape[1]))
        for _ in range(_ABSOLUTE_STEPS):
            residuals = self.residuals(line)
            sizes = np.abs(residuals)
            smallest = _SMOOTHING * np.sort(sizes, axis=None)[sizes.size // 2] + 1e-9
            line = line + self.solve(shares * smallest / np.maximum(sizes, smallest), residuals)
        return line


def search_line(
    centered: bool, data: Data, options: ModelOptions, n_starts: int, generator: Generator
) -> tuple[Data, Pilot]:
    rows, scaling = data.rows, data.standardiser.scaling
    size = max(_SEARCH_ROWS, _SEARCH_PER_COLUMN * rows.X.shape[1])
    sample = subsample(data.searched, size)
    offsets = np.abs(scaling.x_center) / scaling.x_scale
    offset = largest_offset(sample, scaling)
    space = find_directions(rows, scaling, centered, offset)
    units = noise_units(sample, options.fit_scatter)
    design = LINE.evaluate(sample.X, space.basis.T).T / units[:, None]
    found, scale = _trimmed_lines(design, sample.y / units, sample, n_starts, generator)
    lines = found @ space.basis.T
    size = abs(scaling.y_center) / scaling.y_scale + np.abs(lines[0, SLOPES]) @ (offsets + 1)
    space.reach = float(np.abs(found[0]).max(initial=1))
    return data, Pilot(space, lines, scale, RESOLUTION + 4 * EPSILON * size)


def _trimmed_lines(
    design: Array, y: Array, rows: Rows, n_starts: int, generator: Generator
) -> tuple[Array, float]:
    """Return candidate coefficients, the most robust first, and its residuals' scale.

    The scale is NaN if too few rows are left over to measure it.
    """
    (n_rows, size), weight, far = design.shape, rows.weight, cast(Array, rows.far)
    if np.sort(weight)[-size - 1 :].sum() > _HEAVY_SHARE * weight.sum():
        weight = np.ones(n_rows)
    problem = BatchedLeastSquares(design, y, weight / weight.mean())
    plain = problem.solve(np.ones((1, n_rows)), y)
    if n_rows <= size + 1:
        return plain, math.nan

    fitted = [problem.least_absolute(np.where(far, _FAR_WEIGHT, 1.0)), plain]
    if rows.outlier_prior is not None and (trusted := rows.outlier_prior < _TRUSTED_RATE).any():
        fitted.append(problem.least_absolute(np.where(trusted, 1.0, _UNTRUSTED_WEIGHT)))
    needed = _CLEAN_SUBSETS / max(_CLEAN_SHARE**size, _CLEAN_SUBSETS / _MOST_SUBSETS)
    affordable = min(_MOST_FLOPS / max(size, 1) ** 2, _MOST_CELLS) / n_rows
    n_subsets = int(min(max(_SUBSETS_PER_START * n_starts, needed), affordable))
    keys = (
        generator.exponential(size=(n_subsets, n_rows)) * np.where(far, _FAR_RARITY, 1.0) / weight
    )
    last = max(size - 1, 0)
    chosen = keys <= np.partition(keys, last, axis=1)[:, [last]]
    lines = np.concatenate([0 * plain, *fitted, *([problem.solve(chosen, y)] if n_subsets else [])])

    half = coverage(0.5, size, n_rows)
    for step in range(_CONCENTRATIONS):
        residuals = problem.residuals(lines)
        cutoffs = row_quantiles(np.abs(residuals), weight, half)
        if step == 1:
            kept = np.argsort(cutoffs.ravel(), kind="stable")[: _PROMISING_PER_START * n_starts]
            lines, residuals, cutoffs = lines[kept], residuals[kept], cutoffs[kept]
        lines = problem.refit(lines, residuals, cutoffs)

    sizes = np.abs(problem.residuals(lines))
    cutoffs = row_quantiles(sizes, weight, half)
    best = np.argmin((np.minimum(sizes, cutoffs) ** 2) @ weight)
    pilot, scale = _reweight(problem, lines[[best]], cutoffs[best].item())
    pilot, scale = _prefer_tight_half(problem, lines, sizes, pilot, scale)

    # Concentration discards half the rows; the unconcentrated starts keep rare categories.
    wide = np.concatenate([*fitted, lines])
    for _ in range(2):
        wide = problem.refit(wide, problem.residuals(wide), _KEPT_WIDTHS * scale)
    return np.concatenate([pilot, wide, plain]), scale


def _reweight(problem: BatchedLeastSquares, line: Array, half_width: float) -> tuple[Array, float]:
    """Take back each row that a t-test on its prediction error does not reject."""
    n_rows, size = problem.design.shape
    scale = MAD_TO_STD * half_width * small_sample_factor(n_rows, size)
    (residuals,) = problem.residuals(line)
    kept = np.abs(residuals) <= half_width
    for _ in range(_MOST_REFITS):
        (gram,) = problem.gram(kept * problem.weight[None])
        leverage = np.minimum(
            (problem.design @ np.linalg.inv(gram) * problem.design).sum(axis=1), _MOST_HAT
        )
        factor = special.stdtrit(max(kept.sum() - size, 2), _KEPT_LEVEL)
        cutoffs = np.maximum(
            factor * scale * np.sqrt(1 + np.abs(leverage)), max(half_width, _EXACT)
        )
        previous, kept = kept, np.abs(residuals) <= cutoffs
        line = problem.refit(line, residuals[None], cutoffs)
        (residuals,) = problem.residuals(line)
        scale = trimmed_std(residuals, problem.weight, kept, size)
        if (kept == previous).all():
            break
    return line, scale


def _prefer_tight_half(
    problem: BatchedLeastSquares, lines: Array, sizes: Array, pilot: Array, scale: float
) -> tuple[Array, float]:
    """Replace a pilot that spans two populations by a line that half the rows follow closely."""
    (n_rows, size), weight = problem.design.shape, problem.weight
    cutoffs = row_quantiles(sizes, weight, coverage(CORE, size, n_rows))
    line, core = lines[[cutoffs.argmin()]], float(cutoffs.min())
    if not core < scale / _TIGHTER:
        return pilot, scale
    for _ in range(_MOST_REFITS):
        residuals, cutoff = problem.residuals(line), max(_KEPT_WIDTHS * core, _EXACT)
        kept, line = np.abs(residuals[0]) <= cutoff, problem.refit(line, residuals, cutoff)
        core = trimmed_std(problem.residuals(line)[0], weight, kept, size)
    share = np.average(kept, weights=weight)
    spanned = np.average(np.abs(problem.residuals(pilot)[0]) < _KEPT_WIDTHS * scale, weights=weight)
    gain = (kept.sum() - 2 * size) * math.log(scale / max(core, _EXACT))
    pays = gain > _NAMING_COST * n_rows + _SEARCH_COST
    is_better = share > _NEARLY_HALF and spanned > share + _LEFT_OUT and pays
    return (line, core) if is_better else (pilot, scale)
