"""The names under which a fitted mixture is stored. To change one needs a migration."""

from ..._pickling import Schema
from ..data._grouping import Grouping
from ..data._limits import EndPile, Window
from ..data._scaling import ColumnScaling
from ..data._stream import Sketch
from ..model._layout import Hierarchy, MixtureModel
from ..model._outliers import OutlierDensity
from ._result import (
    ColumnFit,
    KeptRows,
    Landscape,
    Laplace,
    MixtureResult,
    Recording,
    Sampled,
    Sizes,
    Streamed,
    Stretch,
    Tally,
)
from ._upgrade import UntabulatedFit

_COLUMN = """values thresholds log_likelihood n_free n_iter failure cautions tally laplace sampled
    sizes bic_scores recording landscape stretches grouping"""

SCHEMA: Schema = {
    MixtureResult: "result: fits backend units seed n_chains n_draws rows x_err is_censored",
    ColumnFit: f"column: {_COLUMN}",
    UntabulatedFit: f"untabulated column: {_COLUMN}",
    Landscape: "landscape: peaks valleys",
    Stretch: "stretch: component low high share",
    Laplace: "laplace: model position information order scaling",
    MixtureModel: """model: points fixed slots groups concentrations mean_priors
        variance_priors hierarchy floor offset free_weight shared_variance has_errors ranges
        stray_logs stray_slot prior_strays prior_members""",
    Hierarchy: "hierarchy: shape beta_shape beta_rate is_shared",
    ColumnScaling: "scaling: center scale",
    Sampled: "sampled: draws n_averaged rhat ess acceptance_rate",
    Sizes: "sizes: draws proba rhat ess components",
    Recording: "recording: window strays fills fill_share piles",
    EndPile: "pile: side limit end",
    Grouping: "grouping: peaks valleys slopes order",
    Window: "window: low high",
    OutlierDensity: "strays: edges masses",
    Tally: "tally: values weights n_rows widths is_uneven",
    KeptRows: "rows: X weights errors sides",
    Streamed: "stream: sketches units is_from_fit",
    Sketch: "sketch: means weights stds step",
}
