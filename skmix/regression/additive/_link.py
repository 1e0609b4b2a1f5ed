"""From the sum of the terms to the mean of y."""

from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ..data._rows import Rows
from ..data._scaling import measure_scaling

_LARGEST_LOG = 50.0
_LARGEST_DOUBT = 4.0  # A variance of the logarithm. Beyond, the mean would be all in the far tail.


class Link(NamedTuple):
    """y is ``center + unit * total``, or ``unit * exp(total)``.

    If ``smallest`` is positive, y here is the user's logarithm, so the noise multiplies too.
    """

    is_log: bool
    center: float
    unit: float
    smallest: float = 0.0

    @classmethod
    def of(cls, rows: Rows, is_log: bool, smallest: float = 0.0) -> Self:
        if is_log:
            return cls(True, 0.0, float(np.median(rows.y[rows.y > 0])))
        scaling = measure_scaling(rows._replace(X=np.empty((len(rows.y), 0))), True)
        return cls(False, scaling.y_center, scaling.y_scale, smallest)

    @property
    def multiplies(self) -> bool:
        return self.is_log or self.smallest > 0

    def standardise(self, y: Array) -> Array:
        return (y - self.center) / self.unit

    def value(self, total: Array) -> Array:
        """Return standardised y, which is also the slope on the log scale."""
        return np.exp(total.clip(-_LARGEST_LOG, _LARGEST_LOG)) if self.is_log else total

    def moments(self, total: Array, variance: Array) -> tuple[Array, Array]:
        """Return those of standardised y, for a normal sum."""
        if not self.is_log:
            return total, variance
        variance = np.minimum(variance, _LARGEST_DOUBT)
        mean = self.value(total + variance / 2)
        return mean, mean**2 * np.expm1(variance)
