"""A fitted mixture as warnings, as a table, and as ArviZ data."""

from typing import Any

import numpy as np

from ..._base import warn_unconverged_chains, warn_unconverged_optimiser
from ..._warnings import FitWarning, warn
from ...inference._diagnostics import diagnose
from ...inference._export import export_to_arviz
from ...inference._summary import Summary, SummaryRow, format_summary
from ..data._column import Cells
from ..data._limits import BELOW
from ..data._options import SAMPLERS, Options
from ..data._scaling import NAMES
from ._attributes import estimates_of, gather_posterior, named_draws
from ._crossings import describe_stretch, outer_stretches
from ._predictor import MixtureDensity
from ._result import ColumnFit, MixtureResult

_MOST_NAMED = 5  # Columns or values in one message.


def warn_of(result: MixtureResult, names: list[str], options: Options) -> None:
    """Warn once of each kind of thing, naming the columns that it concerns."""
    by_kind: dict[str, dict[str, str]] = {"failure": {}}
    for name, fit in zip(names, result.fits, strict=True):
        for kind, message in {"failure": fit.failure, **fit.cautions}.items():
            if message:
                by_kind.setdefault(kind, {})[name] = message
    advice = ", or lower n_components if the data do not fill them all"
    if options.step_size is not None:
        advice = ", or set step_size=None"
    elif options.order_by is None:
        advice = ", or set order_by, since labels that switch look unconverged"
    for kind, messages in by_kind.items():
        if not messages:
            continue
        first = next(iter(messages.values()))
        listed = ", ".join(map(repr, list(messages)[:_MOST_NAMED]))
        more = f" and {len(messages) - _MOST_NAMED} more" if len(messages) > _MOST_NAMED else ""
        prefix = f"In column {listed}{more}: " if len(names) > 1 else ""
        if kind != "failure":
            warn(prefix + first, FitWarning)
        elif options.is_sampled:
            warn_unconverged_chains(first, prefix, advice)
        else:
            warn_unconverged_optimiser(options.run.max_iter, prefix)


def summarise(result: MixtureResult, names: list[str]) -> Summary:
    rows, notes = [], []
    for index, (column, fit) in enumerate(zip(names, result.fits, strict=True)):
        prefix, draws = f"{column}: " if len(names) > 1 else "", named_draws(result, index)
        rhat, ess, _ = diagnose(
            {"thresholds": np.nan_to_num(draws["thresholds"], nan=np.min(draws["means"]))}
        )
        if fit.sampled:
            rhat, ess = rhat | fit.sampled.rhat, ess | fit.sampled.ess
        for name, values in estimates_of(fit).items():
            for k, value in np.ndenumerate(values):
                checks = (rhat[name][k], ess[name][k]) if fit.sampled else (np.nan, np.nan)
                label = f"{prefix}{name}{list(k) or ''}"
                rows.append(SummaryRow(label, value, draws[name][(..., *k)], *checks))
        own = [
            f"thresholds[{k}] is NaN: the two neighbours' densities do not cross between their "
            "means, so one of them is the likelier all the way."
            for k in np.flatnonzero(np.isnan(fit.thresholds))
        ]
        own += _describe_shapes(fit)
        own += map(describe_stretch, outer_stretches(fit))
        if len(fills := fit.recording.fills):
            listed = ", ".join(f"{value:g}" for value in fills[:_MOST_NAMED])
            own.append(
                f"Fill values, set aside with {100 * fit.recording.fill_share:.2g}% of the rows: "
                f"{listed}{' and more' if len(fills) > _MOST_NAMED else ''}."
            )
        if fit.sizes:
            shown = [f"{k}: {p:.2f}" for k, p in enumerate(fit.sizes.proba, 1) if round(p, 2)]
            own.append(f"P(K) is {', '.join(shown)}.")
        if fit.bic_scores is not None:
            own.append(f"BIC chose {fit.values.shape[1]} component(s).")
        if fit.failure:
            own.append("The fit has not converged.")
        notes += [prefix + note for note in (*own, *fit.cautions.values())]
    title = f"BayesianGaussianMixture1D ({result.backend}) of {', '.join(names)}"
    return format_summary(title, rows, notes, result.backend in SAMPLERS)


def _describe_shapes(fit: ColumnFit) -> list[str]:
    notes = [
        f"The pile at {end:.5g} is read as a limit: its rows' true values lie at or "
        f"{'below' if side == BELOW else 'above'} it."
        for side, _, end in fit.recording.piles or []
    ]
    if fit.grouping is not None:
        notes.append(
            "The groups are not normal. They are the hills of a density of "
            f"{fit.values.shape[1]} normal components, and the thresholds are its valleys."
        )
    return notes


def export(result: MixtureResult, names: list[str]) -> Any:
    posterior = {name: draws for name, draws in gather_posterior(result).items() if draws.size}
    column = ["column"] if len(names) > 1 else []
    dims = {name: [*column, "component"] for name in NAMES}
    dims.update(
        thresholds=[*column, "cut"],
        n_components=column,
        outlier_fraction=column,
        X=["row", *column],
        row_density=["row"],
    )
    if result.rows is None:
        return export_to_arviz(posterior, dims, {"column": names}, None, None)
    X, weights, errors, sides = result.rows
    counted = np.flatnonzero((weights > 0) & ~np.isnan(X).all(axis=1))
    total = np.zeros((result.n_chains * result.n_draws, len(counted)))
    for index, fit in enumerate(result.fits):
        cells = Cells(X, errors, sides).take(np.s_[counted, index])
        draws = result.draws(index).reshape(-1, *fit.values.shape)
        densities = MixtureDensity(draws, fit.recording).log_density_by_draw(cells)
        total += np.where(np.isnan(cells.values), 0.0, densities * weights[counted])
    observed = {"X": X[counted] if column else X[counted, 0]}
    pointwise = {
        "row_density" if column else "X": total.reshape(result.n_chains, result.n_draws, -1)
    }
    return export_to_arviz(posterior, dims, {"column": names, "row": counted}, observed, pointwise)
