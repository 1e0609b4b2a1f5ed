"""The checks of every fit. Each stands alone."""

from ._errors import excess_scatter, overstated_errors
from ._finished import Check
from ._flags import exact_fit, flags_not_apart, gathered_flags, piles, rate_on_bound, rival_modes
from ._relation import missing_term, unweighted_fit

CHECKS: tuple[Check, ...] = (
    excess_scatter,
    overstated_errors,
    piles,
    exact_fit,
    unweighted_fit,
    rate_on_bound,
    flags_not_apart,
    gathered_flags,
    rival_modes,
)

# Signs that ordinary rows are flagged, which another kind of noise may mend.
OF_ORDINARY_ROWS: tuple[Check, ...] = (exact_fit, missing_term, flags_not_apart, gathered_flags)
