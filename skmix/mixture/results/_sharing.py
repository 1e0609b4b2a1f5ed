"""What a pickle keeps of a fit. Models get shared, so the values stay behind."""

import numpy as np

from ._crossings import outer_stretches
from ._peaks import find_landscape, grid_near
from ._result import ColumnFit, MixtureResult, Streamed, Tally


def without_rows(result: MixtureResult) -> MixtureResult:
    return result._replace(fits=[_without_values(fit) for fit in result.fits], rows=None)


def without_sketches(stream: Streamed) -> Streamed:
    """Keep them only if ``partial_fit`` was adding to them."""
    if not stream.is_from_fit:
        return stream
    return stream._replace(sketches=[None] * len(stream.sketches))


def _without_values(fit: ColumnFit) -> ColumnFit:
    """Work out what needs the tally, and keep its number of rows and an uneven grid's steps."""
    tally = Tally(np.empty(0), np.empty(0), fit.tally.n_rows)
    if fit.tally.is_uneven and fit.tally.widths is not None:
        places = grid_near(fit.values[None])
        steps = np.interp(places, fit.tally.values, fit.tally.widths)
        tally = Tally(places, np.zeros(len(places)), tally.n_rows, steps, is_uneven=True)
    return fit._replace(tally=tally, landscape=find_landscape(fit), stretches=outer_stretches(fit))
