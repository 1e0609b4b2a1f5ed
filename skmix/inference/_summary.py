"""The printable table of a fit, and the caution about rival modes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array

_RIVAL_WEIGHT = 0.2  # A lighter mode leaves the posterior mean near the heavier one.


class Summary(str):
    """Text that a notebook or prompt shows as it is printed."""

    def __repr__(self) -> str:
        return str(self)


class SummaryRow(NamedTuple):
    label: str
    estimate: float
    draws: Array
    rhat: float
    ess: float


def format_summary(
    title: str, rows: Sequence[SummaryRow], notes: Sequence[str], sampled: bool
) -> Summary:
    """Lay out the table. Without sampling, R-hat and ESS say nothing and are dashes."""
    table = [["", "mean" if sampled else "mode", "sd", "5%", "95%", "R-hat", "ESS"]]
    for row in rows:
        draws = row.draws[np.isfinite(row.draws)]
        if np.isnan(row.estimate) or not len(draws):
            table.append([row.label, "nan", *"-----"])
            continue
        std = _std(draws)
        digits = _digits(row.estimate, std)
        low, high = np.quantile(draws, [0.05, 0.95])
        checks = [f"{row.rhat:.3f}", f"{row.ess:.0f}"] if sampled and std > 0 else ["-", "-"]
        estimate, low_text, high_text = (f"{x:.{digits}g}" for x in (row.estimate, low, high))
        table.append([row.label, estimate, f"{std:.3g}", low_text, high_text, *checks])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])])
        for cells in table
    ]
    return Summary("\n".join([title, *lines, *notes]))


def describe_rival_modes(weights: Array, kind: str, sampled: bool) -> str | None:
    rivals = weights[weights > _RIVAL_WEIGHT]
    if len(rivals) < 2:
        return None
    effect = (
        "The posterior mean may lie between them, so look at the draws in posterior_."
        if sampled
        else "This fit describes only the highest; a sampler would cover all."
    )
    return (
        f"The posterior has {'two' if len(rivals) == 2 else len(rivals)} modes of similar weight "
        f"({', '.join(f'{weight:.0%}' for weight in rivals)}), each a different {kind}. {effect}"
    )


def describe_overstatement(name: str, factor: float, compared: str, effect: str) -> str:
    size = f"about {factor:.2g} times" if factor < 100 else "over 100 times"
    return (
        f"The error bars in {name} are {size} as large as {compared}, so {effect}. Check that "
        f"they are standard deviations in the units that reach the estimator: a scaler or "
        f"TransformedTargetRegressor changes the data and not {name}."
    )


def _std(draws: Array) -> float:
    """Return the standard deviation without squaring numbers of extreme size."""
    span = np.ptp(draws)
    return float(span * np.std((draws - draws[0]) / span)) if span > 0 else 0.0


def _digits(estimate: float, std: float) -> int:
    """Return enough significant digits to resolve the uncertainty."""
    if estimate == 0 or not 0 < std < math.inf:
        return 4
    return min(max(4, math.ceil(math.log10(abs(estimate) / std)) + 2), 16)
