"""The names under which an additive model is stored. To change one needs a migration."""

from ..._inputs._categories import Coding
from ..._pickling import Schema
from .._schema import LIKELIHOOD_KEYS, PREDICTOR_KEYS
from .._schema import SCHEMA as SHARED
from ..table._basis import Basis, BasisBlock
from ..table._derived import Derived
from ..table._features import Feature
from ..table._matrix import Matrix
from ._format_3 import Format3Likelihood, LogPredictor, LogStandardiser, Marginal, Model3
from ._gaussian import Gaussian
from ._model import AdditiveModel
from ._relation import AdditiveRelation, LeftOut
from ._scatter import ScatterTerms

SCHEMA: Schema = SHARED | {
    Coding: "coding: levels is_time spellings text_format zone",
    AdditiveModel: "model: relation scatter_terms piles of_piles spread notes",
    AdditiveRelation: """terms: basis variances gaussian scale column_covariance left_out sizes
        widening""",
    Basis: "basis: features blocks grouping derived",
    BasisBlock: "block: kind columns is_optional pivot is_log size",
    Derived: "derived: kind columns zone keys",
    Matrix: "matrix: dense levels is_level",
    Feature: """feature: n_levels center scale low high skew is_linear knots places bend_means
        levels fills ends least is_sequence is_cycle""",
    Gaussian: "gaussian: mean root own_mean own_covariance follows",
    LeftOut: "left out: keys total variance",
    ScatterTerms: "scatter terms: knots ranks columns",
    Model3: "model 3: relation fills by_level notes",
    Format3Likelihood: f"likelihood 3: {LIKELIHOOD_KEYS}",
    LogPredictor: f"log predictor: {PREDICTOR_KEYS}",
    LogStandardiser: "log standardiser: scaling guard keep_x smallest",
    Marginal: "marginal: y_center y_scale is_log",
}
