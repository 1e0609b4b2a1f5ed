"""Rough running times, which size a chain's segments and tell whether workers would pay.

They are estimated and not measured, so that results do not depend on the machine's load.
"""

STEP_SECONDS = 2e-4  # The overhead of a step that Python drives.
_CALL_SECONDS = 5e-6
_ROW_SECONDS = 2e-8
_TERM_SECONDS = 1e-9  # For each row.


def evaluation_seconds(n_rows: float, n_terms: float) -> float:
    """Return the time of one likelihood of so many rows, each with so many terms."""
    return _CALL_SECONDS + n_rows * (_ROW_SECONDS + n_terms * _TERM_SECONDS)
