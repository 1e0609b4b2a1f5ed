"""Pictures of fits, in the style of scikit-learn's displays. They need the ``plot`` extra."""

from ._audit import AuditDisplay
from ._contours import LikelihoodContourDisplay
from ._mixture import MixtureDisplay
from ._posterior import ComponentCountDisplay, CornerDisplay, TraceDisplay
from ._regression import RegressionDisplay
from ._residuals import ResidualDisplay
from ._terms import TermDisplay

__all__ = [
    "AuditDisplay",
    "ComponentCountDisplay",
    "CornerDisplay",
    "LikelihoodContourDisplay",
    "MixtureDisplay",
    "RegressionDisplay",
    "ResidualDisplay",
    "TermDisplay",
    "TraceDisplay",
]
