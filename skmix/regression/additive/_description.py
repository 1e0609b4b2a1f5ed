"""The terms, and how the columns were read, in words."""

import numpy as np

from ..._typing import Array
from ..data._rows import Rows
from ..families._scale import LOG, LOGIT, Scale
from ..table._basis import BENDS, SURFACE
from ..table._terms import TermRequest
from ._model import AdditiveModel
from ._relation import AdditiveRelation


def describe_terms(relation: AdditiveRelation, names: list[str], piles: Array) -> list[str]:
    """Return a heading, and a line for each term, the largest first."""
    scale = _describe_scale(relation.scale)
    terms, width = relation.terms(), max(map(len, names), default=0)
    sizes = relation.sizes
    values = " or ".join(f"{each:.6g}" for each in piles)
    of_piles = f"Whether y is {values} has terms of its own. The others are for the other rows."
    return [
        *([of_piles] if values else []),
        f"The terms add up to {scale}. Their sd over the rows:" if names else "There are no terms.",
        *(
            f"  {names[index]:{width}}  {sizes[index]:9.3g}  {_kind(relation, terms[index])}"
            for index in np.argsort(-sizes, kind="stable")
        ),
    ]


def _describe_scale(scale: Scale) -> str:
    if scale.link == LOGIT:
        return f"the log odds that y is {scale.high:.6g} and not {scale.low:.6g}"
    if scale.name == LOGIT:
        return f"the logit of y between {scale.low:.6g} and {scale.high:.6g}"
    return "log y, so they multiply" if scale.name == LOG else "y"


def _kind(relation: AdditiveRelation, term: tuple[int, ...]) -> str:
    features = [relation.basis.features[each] for each in term]
    counts = [f"{each.n_levels - 1:,}" for each in features if each.n_levels]
    if counts:
        return f"{' by '.join(counts)} {'levels' if len(counts) == len(term) else 'slopes'}"
    blocks = [block for block in relation.basis.blocks if block.columns == term]
    if len(term) > 1:
        return "surface" if any(each.kind == SURFACE for each in blocks) else "product"
    if features[0].is_cycle:
        return "cycle"
    is_bent = any(each.kind == BENDS or (each.is_log and features[0].skew) for each in blocks)
    return "curve" if is_bent else "line"


def describe_columns(model: AdditiveModel, request: TermRequest, rows: Rows) -> tuple[str, ...]:
    """Return a line for each way in which some columns were read, or why they were left out."""
    used, found = model.used_columns(), dict[str, list[str]]()
    for index, (name, coding) in enumerate(zip(request.names, request.codings, strict=True)):
        feature, x = model.relation.basis.features[index], rows.X[:, index]
        if index not in used:
            is_varied = coding.n_codes and np.ptp(x)
            way = (
                "Left out, as its values hardly repeat" if is_varied else "Left out, as a constant"
            )
        elif coding.n_codes:
            way = "Read as categories"
        else:
            way = f"Read as {'dates or times' if coding.is_time else 'numbers'}"
            way += ", from text" if coding.text_format else ""
            way += "".join(f", with {each:.6g} for missing" for each in feature.fills)
        found.setdefault(way, []).append(name)
        if index in used and not coding.n_codes and np.all((x == rows.y) | np.isnan(x)):
            found.setdefault("A copy of y, which hides every error", []).append(name)
    return tuple(f"{way}: {', '.join(names)}." for way, names in found.items())
