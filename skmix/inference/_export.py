"""Draws as ArviZ data."""

from typing import Any

from .._typing import Array, Draws
from .._warnings import warn
from ._chains import ChainPlan

# A fit keeps its rows for the pointwise log-likelihood only up to these sizes.
_MOST_ROWS = 10_000
_MOST_CELLS = 200_000
_MOST_LOG_LIKELIHOODS = 100_000_000


def keeps_rows(X: Array, plan: ChainPlan) -> bool:
    n_rows, n_draws = len(X), plan.n_chains * plan.n_draws
    small = n_rows <= _MOST_ROWS and X.size <= _MOST_CELLS
    return small and n_rows * n_draws <= _MOST_LOG_LIKELIHOODS


def require_room_for_rows(n_rows: int, n_draws: int) -> None:
    if n_rows * n_draws > _MOST_LOG_LIKELIHOODS:
        raise ValueError(
            f"The log-likelihood of {n_rows:,} rows at {n_draws:,} draws is over the limit of "
            f"{_MOST_LOG_LIKELIHOODS:,} numbers. Pass fewer rows, or fit with a smaller n_draws."
        )


def export_to_arviz(
    draws: Draws,
    dims: dict[str, list[str]],
    coords: dict[str, Any],
    observed: Draws | None,
    log_likelihood: Draws | None,
) -> Any:
    """Build what the installed ArviZ uses: InferenceData before 1.0, a DataTree since."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError(
            'to_arviz needs ArviZ. Run pip install arviz, or pip install ".[arviz]" in a checkout '
            "of skmix."
        ) from error
    groups: dict[str, Any] = {"posterior": draws}
    if observed is None:
        warn(
            "This fit was too large to keep its rows, or came from partial_fit or a pickle, so the "
            "result has no log_likelihood group and arviz.loo cannot use it. Pass the training "
            "rows to to_arviz, or compare models by cross-validation."
        )
    else:
        assert log_likelihood is not None
        groups.update(observed_data=observed, log_likelihood=log_likelihood)
    from_dict: Any = arviz.from_dict
    if arviz.__version__.startswith("0."):
        return from_dict(**groups, dims=dims, coords=coords)
    return from_dict(groups, dims=dims, coords=coords)
