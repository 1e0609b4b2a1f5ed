"""The model of the noise, which the usual stages choose on each row's fit without it."""

import copy
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ...inference._chains import RunOptions
from ...inference._newton import Mode
from ...inference._parallel import Runner
from ..data._options import ModelOptions
from ..data._preparation import JUDGED_ROWS, Standardiser, prepare
from ..data._rows import Rows, subsample
from ..model._posterior import Posterior
from ..selection._search import choose_model
from ..starts._modes import ROUGH_TOL, find_mode
from ._marginal import MEAN, RESOLUTION, as_judged, first_fit
from ._passes import State
from ._relation import Drivers, summarised
from ._start import SHARE, Start

# The root mean square change of the fit in a pass, in its posterior sd, at which it has settled.
_SETTLED = 0.05
_PATIENCE = 10  # Passes, after which steps shorten, so that rows in two minds settle too.
_PRUNED_AT = 2  # The pass by which the weights are the chosen noise's.
_NOISE_STEPS = 2  # Of Newton's method, in a pass.
_ROWS_PER_LEVEL = 30  # With fewer, a level's own scatter is mostly luck.


class Model(NamedTuple):
    """A relation, and its noise at the mode."""

    state: State
    drivers: Drivers
    standardiser: Standardiser
    posterior: Posterior
    mode: Mode
    n_pairs: int
    count_step: float
    n_passes: int = 0
    converged: bool = False

    @classmethod
    def of(cls, start: Start, options: ModelOptions, run: RunOptions) -> Self:
        state, drivers = copy.copy(start.state), _drivers(start)
        data = prepare(_judged_rows(state, drivers), True, True, options, MEAN)
        data, pilot = first_fit(state.link.is_log, data, options, 1, None)
        choice = choose_model(data, pilot, options, run._replace(tol=ROUGH_TOL), Runner())
        noise = data.standardiser, choice.posterior, choice.modes[0]
        return cls(state, drivers, *noise, start.n_pairs, data.ties.count_step)

    def judged_rows(self) -> Rows:
        return _judged_rows(self.state, self.drivers)

    def _on_all_rows(self) -> Posterior:
        return self.posterior.on(self.standardiser.apply(self.judged_rows()))

    def outlier_proba(self) -> Array:
        whole, point = self._on_all_rows(), self.posterior.layout.values(self.mode.position[None])
        return whole.likelihood.shares(whole.rows, point).either()

    def log_evidence(self, weight: Array) -> float:
        """Return that of the rows so weighted, each given the others, in the state's units of y."""
        whole, point = self._on_all_rows(), self.posterior.layout.values(self.mode.position[None])
        (logs,) = whole.likelihood.log_density_on_grid(whole.rows, point, self.count_step)
        logs -= whole.rows.is_measured() * np.log(self.standardiser.scaling.y_scale)
        cost = self.posterior.log_likelihood(point).item() - whole.layout.log_evidence(self.mode)
        return float(logs @ weight - cost)

    def settled(self, max_iter: int) -> Self:
        """Fit the relation and the noise in turns."""
        state, mode, likelihood = self.state, self.mode, self.posterior.likelihood
        unit = self.standardiser.scaling.y_scale / state.link.unit
        for index in range(max_iter):
            whole = self._on_all_rows()
            sample = whole.on(subsample(whole.rows, JUDGED_ROWS))
            mode = find_mode(sample, mode.position, _NOISE_STEPS, ROUGH_TOL)
            point, before = whole.layout.values(mode.position[None]), state.total
            (variance,) = unit**2 * likelihood.moments(whole.rows, point).variance
            trust = 1 - likelihood.shares(whole.rows, point).either()
            state.reweigh(variance + RESOLUTION**2, trust, SHARE * min(1, _PATIENCE / (index + 1)))
            state.refit(self.n_pairs if index == _PRUNED_AT else None)
            change = np.mean((state.total - before) ** 2 / state.variance)
            if converged := bool(index > _PRUNED_AT and change < _SETTLED**2):
                break
        return self._replace(posterior=sample, mode=mode, n_passes=index + 1, converged=converged)


def _judged_rows(state: State, drivers: Drivers) -> Rows:
    return as_judged(
        summarised(state.rows, drivers, state.link, state.total, state.mean, state.mean_variance)
    )


def _drivers(start: Start) -> Drivers:
    state, features = start.state, start.state.basis.features
    sizes = np.abs(state.residuals(start.variance)[0]).clip(max=2.0)  # So outliers count little.
    by_level: list[Array | None] = []
    for feature, x in zip(features, state.rows.X.T, strict=True):
        if not feature.n_levels:
            by_level.append(None)
        elif len(x) < _ROWS_PER_LEVEL * (feature.n_levels - 1):
            by_level.append(np.zeros(feature.n_levels))
        else:
            sums, counts = (
                np.bincount(x.astype(int), each, feature.n_levels)
                for each in (sizes - sizes.mean(), None)
            )
            by_level.append(sums / (counts + _ROWS_PER_LEVEL))
    return Drivers(np.array([each.center for each in features]), by_level)
