"""Finding the distinct modes: climb from every start, and keep the first of each kind."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from .._typing import Array
from ._parallel import Runner


class Found(Protocol):
    @property
    def value(self) -> float: ...


Top = TypeVar("Top", bound=Found)


def search_modes(
    climb: Callable[[Array], Top],
    starts: Sequence[Array] | Array,
    are_same: Callable[[Top, Top], bool],
    is_collapsed: Callable[[Top], bool],
    margin: float,
    runner: Runner,
    seconds: float,
    *,
    compiled: bool,
) -> list[Top]:
    """Run ``climb`` from each start, which takes about ``seconds``, and sift the results."""
    runner.expect(len(starts))
    tops = runner.map(climb, [(start,) for start in starts], seconds, compiled=compiled)
    return distinct_modes(tops, are_same, is_collapsed, margin)


def distinct_modes(
    tops: list[Top],
    are_same: Callable[[Top, Top], bool],
    is_collapsed: Callable[[Top], bool],
    margin: float,
) -> list[Top]:
    """Return the modes within ``margin`` of the best, best first.

    A width that has collapsed has a likelihood without bound, so it loses to any other mode.
    """
    tops = [top for top in tops if np.isfinite(top.value)]
    tops = [top for top in tops if not is_collapsed(top)] or tops
    tops.sort(key=lambda top: -top.value)
    kept: list[Top] = []
    for top in tops:
        if top.value >= tops[0].value - margin and not any(are_same(top, other) for other in kept):
            kept.append(top)
    return kept


def require_modes(modes: list[Top], also: str) -> list[Top]:
    if not modes:
        raise ValueError(
            "The posterior is zero or undefined at every start. Check that the priors are in the "
            f"data's units and leave room for them, and that {also}."
        )
    return modes
