"""The names under which a fitted regression is stored. To change one needs a migration."""

from .._pickling import Schema
from ..inference._averaging import Condensed
from .data._leverage import Guard
from .data._preparation import Standardiser
from .data._rows import Rows
from .data._scaling import Scaling
from .families._noise import NoiseModel
from .families._predictor import NoisePredictor
from .families._scale import Scale
from .misfit._predictor import Approximation, LeastSquares
from .model._likelihood import Likelihood
from .model.parts._counts import Counts
from .model.parts._scatter import Term, VaryingScatter
from .results._predictor import Predictor
from .results._result import Result
from .results._upgrade import Format1Predictor, Format2Condensed, Format2Likelihood

PREDICTOR_KEYS = """likelihood standardiser draws condensed point is_mode n_training_rows
    gross_fraction gross_mean gross_std"""
LIKELIHOOD_KEYS = """relation noise has_scatter has_gross_errors gross_noise background
    outlier_shape shape varying has_even_outliers center rounding counts"""

SCHEMA: Schema = {
    Result: """result: predictor estimates cautions x_units y_unit errors rows parameter_names
        n_rows n_flagged is_reshuffled x_knots notes""",
    Predictor: f"predictor: {PREDICTOR_KEYS}",
    Format1Predictor: f"predictor 1: {PREDICTOR_KEYS}",
    Likelihood: f"likelihood: {LIKELIHOOD_KEYS}",
    Format2Likelihood: f"likelihood 2: {LIKELIHOOD_KEYS}",
    VaryingScatter: "varying scatter: params terms coef offset",
    Term: "scatter term: driver knots values form",
    Counts: "count scale: zero step typical_std",
    Standardiser: "standardiser: scaling guard keep_x",
    Scaling: "scaling: x_center x_scale y_center y_scale",
    Guard: "guard: columns center scale ellipsoid_center ellipsoid_axes",
    Condensed: "condensed draws: draws weights order",
    Format2Condensed: "condensed draws 2: draws weights order",
    NoisePredictor: "noise predictor: noise points draws piles scatter_drivers highest",
    NoiseModel: "noise: family scale outlier_model point most_rate",
    Scale: "scale: center unit link smallest spread step low high rating_range",
    Approximation: "approximation: standardiser fits scatter_terms pile_coef noise",
    LeastSquares: "least squares: relation point basis inverse root",
    Rows: """rows: X y weight y_err outlier_prior censored x_err xy_corr far scatter_terms x_shift
        x_covariance is_key priority total total_variance pile_proba""",
}
