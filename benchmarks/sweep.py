"""The default regression's time over rows and columns. A cliff is a fit slower than a longer one.

Run: python benchmarks/sweep.py [numbers of columns; 1, 3, 10, 30, 100 and 300 by default]
"""

import sys
import warnings

from common import describe_machine, print_table, timed
from contamination import simulate

from skmix import OutlierRobustRegressor, precompile

ROWS = (20, 60, 200, 400, 600, 1_000, 1_999, 2_000, 6_000, 20_000, 100_000, 1_000_000)
COLUMNS = (1, 3, 10, 30, 100, 300)
QUICK_SECONDS = 1.0  # Quicker fits are no cliff.


def sweep(n_columns):
    seconds, cells = [], []
    for n_rows in ROWS:
        X, y, *_ = simulate("background", 0, 0.15, (n_rows, n_columns))
        with warnings.catch_warnings(action="ignore"):
            taken, model = timed(OutlierRobustRegressor(random_state=0).fit, X, y)
        seconds.append(taken)
        cells.append(f"{taken:.2g} {model.backend_[0]}{'' if model.converged_ else '*'}")
    cliffs = [
        own / min(seconds[i + 1 :]) for i, own in enumerate(seconds[:-1]) if own > QUICK_SECONDS
    ]
    return [n_columns, *cells, f"{max(cliffs):.1f}" if cliffs else ""]


if __name__ == "__main__":
    print(describe_machine())
    precompile()
    header = ["columns", *(f"{n_rows:,}" for n_rows in ROWS), "worst cliff"]
    print_table(header, map(sweep, [int(each) for each in sys.argv[1:]] or COLUMNS))
