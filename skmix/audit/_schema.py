"""The names under which an audit is stored. To change one needs a migration."""

from .._pickling import Schema
from ..regression.additive._schema import SCHEMA as ADDITIVE
from ._audit import Audit
from ._blame import Judge
from ._columns import LabelModel, NumberModel
from ._reading import Reading

SCHEMA: Schema = ADDITIVE | {
    Audit: "audit: readings judge is_checked excuses ends",
    Reading: "reading: coding unit usual common is_identifier problem",
    Judge: "judge: models ranges",
    NumberModel: "number model: model predictor exceptions",
    LabelModel: "label model: classes codes shares models rate",
}
