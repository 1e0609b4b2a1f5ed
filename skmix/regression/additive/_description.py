"""The terms, in words."""

import numpy as np

from ._basis import BENDS, Block
from ._relation import Additive


def describe_terms(relation: Additive, names: list[str]) -> list[str]:
    """Return a heading, and a line for each term, the largest first."""
    scale = "log y, so they multiply" if relation.link.multiplies else "y"
    terms, width = relation.terms(), max(map(len, names), default=0)
    sizes = relation.sizes
    return [
        f"The terms add up to {scale}. Their sd over the rows:" if names else "There are no terms.",
        *(
            f"  {names[index]:{width}}  {sizes[index]:9.3g}  {_kind(relation, terms[index])}"
            for index in np.argsort(-sizes, kind="stable")
        ),
    ]


def _kind(relation: Additive, term: tuple[int, ...]) -> str:
    features = [relation.basis.features[each] for each in term]
    counts = [f"{each.n_levels - 1:,}" for each in features if each.n_levels]
    if counts:
        return f"{' by '.join(counts)} {'levels' if len(counts) == len(term) else 'slopes'}"
    if len(term) > 1:
        return "product"
    is_bent = Block(BENDS, term, True) in relation.basis.blocks or features[0].skew
    return "curve" if is_bent else "line"
