"""Whether "auto" may take the normal approximation, and about which point."""

import numpy as np

from ..._typing import Generator
from ...inference._laplace import NormalModes, is_normal, recenter
from ...inference._newton import Mode
from ._posterior import Posterior
from ._straightened import Straightened

_RIVAL_WEIGHT = 0.02  # One normal will not do if it leaves out a second relation of this weight.
# A relation is wide if it has more terms than this, and they bias the scatter by this many sd.
_FEW_TERMS = 8
_WIDE_SHIFT = 0.3


def holds_at(target: Straightened, mode: Mode, generator: Generator) -> bool:
    """Judge the relation and the scatter. The outliers' and the shape's blocks may stay vague."""
    layout = target.posterior.layout
    names = [name for name in ("relation", "scatter", "scatter_coef") if name in layout.slices]
    checked = np.concatenate([np.arange(layout.size)[layout.slices[name]] for name in names])
    return is_normal(target.log_density, target.straighten(mode), checked, generator)


def best_normal(target: Straightened, modes: list[Mode], generator: Generator) -> tuple[Mode, bool]:
    """Return the best mode, or a wide relation's center of mass, and whether a normal holds."""
    best, holds = modes[0], holds_at(target, modes[0], generator)
    if not holds and (moved := at_center(target.posterior, best, generator)) is not best:
        best, holds = moved, holds_at(target, moved, generator)
    return best, holds


def has_rivals(posterior: Posterior, modes: list[Mode]) -> bool:
    weights = NormalModes.of(modes).weights(None, posterior.layout.slices["relation"])
    return bool(weights[1:].sum() > _RIVAL_WEIGHT)


def at_center(posterior: Posterior, mode: Mode, generator: Generator) -> Mode:
    """Move a wide relation's normal approximation to where the mass is. Others stay."""
    n_relation = posterior.layout.blocks["relation"].size
    bias = n_relation / np.sqrt(2 * posterior.rows.weight.sum())
    if n_relation <= _FEW_TERMS or bias < _WIDE_SHIFT:
        return mode
    return recenter(posterior.log_density, mode, n_relation, generator)
