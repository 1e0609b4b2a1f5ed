"""Whether "auto" may take the normal approximation, and about which point."""

from typing import NamedTuple

import numpy as np

from ..._typing import Generator
from ...inference._laplace import Peaks
from ...inference._newton import Mode
from ...inference._recentring import is_normal, recenter
from ._posterior import Posterior
from ._straightened import Straightened

_RIVAL_WEIGHT = 0.02  # Of a second relation, which one normal would leave out.
# A relation is wide if it has more terms than this, and they bias the mode's scatter by so many sd.
_FEW_TERMS, _WIDE_SHIFT = 8, 0.3


class Approximation(NamedTuple):
    mode: Mode
    holds: bool


def holds_at(target: Straightened, mode: Mode, generator: Generator) -> bool:
    """Judge the relation and the scatter. The outliers' and the shape's blocks may stay vague."""
    layout = target.posterior.layout
    names = [name for name in ("relation", "scatter", "scatter_coef") if name in layout.slices]
    judged = np.concatenate([np.arange(layout.size)[layout.slices[name]] for name in names])
    return is_normal(target.log_density, target.straighten(mode), judged, generator)


def approximate(target: Straightened, modes: list[Mode], generator: Generator) -> Approximation:
    """Take the best mode or, if that fails for a wide relation, the center of its mass."""
    best, holds = modes[0], holds_at(target, modes[0], generator)
    if not holds and (moved := at_center(target.posterior, best, generator)) is not best:
        best, holds = moved, holds_at(target, moved, generator)
    return Approximation(best, holds)


def has_rivals(posterior: Posterior, modes: list[Mode]) -> bool:
    weights = Peaks.of(modes).weights(None, posterior.layout.slices["relation"])
    return bool(weights[1:].sum() > _RIVAL_WEIGHT)


def at_center(posterior: Posterior, mode: Mode, generator: Generator) -> Mode:
    """Move a wide relation's normal approximation to where the mass is. Others stay."""
    n_relation = posterior.layout.blocks["relation"].size
    bias = n_relation / np.sqrt(2 * posterior.rows.weight.sum())
    if n_relation <= _FEW_TERMS or bias < _WIDE_SHIFT:
        return mode
    return recenter(posterior.log_density, mode, n_relation, generator)
