"""The names under which an additive model is stored. To change one needs a migration."""

from ..._inputs._categories import Coding
from ..._pickling import Schema
from ..results._schema import SCHEMA as SHARED
from ._basis import Basis, Block
from ._features import Feature
from ._gaussian import Gaussian
from ._link import Link
from ._marginal import Marginal
from ._relation import Additive, Drivers, LeftOut

SCHEMA: Schema = SHARED | {
    Marginal: "marginal: y_center y_scale is_log",
    Coding: "coding: levels is_time",
    Additive: """additive: basis variances gaussian link drivers column_variances left_out sizes
        widening""",
    Basis: "basis: features blocks grouping",
    Block: "block: kind columns is_optional pivot",
    Feature: "feature: n_levels center scale low high skew is_linear knots places bend_means",
    Gaussian: "gaussian: mean root own_mean own_covariance follows",
    Link: "link: is_log center unit smallest",
    Drivers: "drivers: fills by_level",
    LeftOut: "left out: keys total variance",
}
