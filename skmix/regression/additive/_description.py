"""The terms, in words."""

import numpy as np

from ..._typing import Array
from ..table._basis import BENDS
from ._relation import Relation


def describe_terms(relation: Relation, names: list[str], piles: Array) -> list[str]:
    """Return a heading, and a line for each term, the largest first."""
    scale = "log y, so they multiply" if relation.scale.multiplies else "y"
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


def _kind(relation: Relation, term: tuple[int, ...]) -> str:
    features = [relation.basis.features[each] for each in term]
    counts = [f"{each.n_levels - 1:,}" for each in features if each.n_levels]
    if counts:
        return f"{' by '.join(counts)} {'levels' if len(counts) == len(term) else 'slopes'}"
    if len(term) > 1:
        return "product"
    blocks = [block for block in relation.basis.blocks if block.columns == term]
    is_bent = any(each.kind == BENDS or (each.is_log and features[0].skew) for each in blocks)
    return "curve" if is_bent else "line"
