"""Sampling the coefficients and the noise together, given the scales.

A log link is taken as straight about the fit, as the default backend takes it.
"""

import math

import numpy as np

from ..._numerics._matrices import lower_root, triangle
from ..._typing import Array
from ...inference._chains import RunOptions, Sample
from ...inference._parallel import Runner
from ...inference._priors import normal
from .._fit import Searched
from ..backends._running import run_backend
from ..data._options import Priors
from ..data._rows import Rows
from ..line._relation import LINE
from ..model._linear_space import LinearSpace
from ..model._posterior import Posterior
from ..model._relation import RelationPriors
from ..starts._modes import ROUGH_ITERATIONS, ROUGH_TOL, find_mode
from ._passes import State

_FIXED = np.array([0.0, 1.0])  # A point begins with no level of its own, and all of the offset.


class _JointSpace(LinearSpace):
    """A line in the columns of the design, which follow an offset."""

    def __init__(self, rows: Rows, variances: Array) -> None:
        super().__init__(LINE)
        root = triangle(rows.X[:, 1:] * np.sqrt(rows.weight / rows.weight.sum())[:, None])
        free = np.eye(len(_FIXED) + len(variances))[len(_FIXED) :]
        self._priors = RelationPriors(
            free.T, root, free, [normal(0.0, math.sqrt(each)) for each in variances]
        )

    def priors(self, given: Priors | None, noise: float) -> RelationPriors:
        return self._priors

    def report(self, points: Array) -> dict[str, Array]:
        return {"coef": points[:, len(_FIXED) :]}  # So that every one must converge.


def sample_jointly(
    state: State, summary: Rows, found: Searched, run: RunOptions, runner: Runner
) -> Sample:
    """Return a sample with the coefficients as its relation. ``summary`` is of the state's rows."""
    standardiser, (alone, (mode, *_), noise) = found.data.standardiser, found.choice
    link, scaling, design = (
        state.link,
        standardiser.scaling,
        state.basis.design(state.rows.X).shared,
    )
    value = link.value(state.total)
    slope = (value if link.is_log else np.ones(len(value))) * link.unit / scaling.y_scale
    offset = (
        link.center + link.unit * value - scaling.y_center
    ) / scaling.y_scale - slope * state.total
    unknown = slope**2 * (np.isnan(state.rows.X) @ state.column_variances())
    rows = alone.likelihood.with_terms(standardiser.apply(summary))._replace(
        X=np.column_stack([offset, design * slope[:, None]]),
        y_err=np.sqrt((state.rows.y_err / scaling.y_scale) ** 2 + unknown),
    )
    point = np.append(_FIXED, state.gaussian.mean)[None]
    pilot = found.pilot._replace(
        space=_JointSpace(rows, state.variances[state.basis.owners()[0]]), points=point
    )
    data = found.data._replace(rows=rows, sample=rows, searched=rows)
    posterior = Posterior.build(
        data, pilot, noise, found.options, alone.likelihood._replace(relation=LINE)
    )
    (start,) = posterior.layout.locate(
        alone.layout.values(mode.position[None]) | {"relation": point}
    )
    found.choose_backend(posterior, run.backend)
    mode = find_mode(posterior, start, ROUGH_ITERATIONS, ROUGH_TOL)
    sample = run_backend(posterior, [mode], found.options.priors, run, runner)
    return sample._replace(
        draws=sample.draws | {"relation": sample.draws["relation"][:, len(_FIXED) :]}
    )


def adopt_draws(state: State, coefficients: Array) -> None:
    """The fits without each row stay: the draws may trust a row less than its stand-in does."""
    mean, left_out = coefficients.mean(axis=0), (state.others, state.doubt)
    offsets = np.pad(coefficients - mean, ((0, len(mean)), (0, 0))) / math.sqrt(len(coefficients))
    state.adopt(state.gaussian._replace(mean=mean, root=lower_root(offsets.T)))
    state.others, state.doubt = left_out
