"""How often the mixture finds the number of groups, covers their widths, and converges.

Run: python benchmarks/groups.py [data sets a row, 100]
"""

import sys
import warnings

import numpy as np
from common import describe_machine, print_table
from joblib import Parallel, delayed

from skmix import BayesianGaussianMixture1D
from skmix.datasets import load_galaxies

# Richardson & Green (1997), table 1, for K from 1 to 12.
PUBLISHED = [0, 0, 0.061, 0.128, 0.182, 0.199, 0.160, 0.109, 0.071, 0.040, 0.023, 0.013]


def quiet_fit(X, x_err=None, **options):
    with warnings.catch_warnings(action="ignore"):
        return BayesianGaussianMixture1D(**options).fit(X, x_err=x_err)


def finds_size(size, backend, seed):
    generator = np.random.default_rng([size, seed])
    labels = generator.choice(size, 1000, p=generator.dirichlet(np.full(size, 8.0)))
    means, stds = np.cumsum(generator.uniform(5, 9, size)), generator.uniform(0.6, 1.2, size)
    X = generator.normal(means[labels], stds[labels])[:, None]
    model = quiet_fit(X, n_components="auto", backend=backend, random_state=seed)
    return model.n_components_ == size, model.converged_


def covers_widths(backend, seed):
    generator = np.random.default_rng(seed)
    x_err = generator.uniform(0.2, 1.2, (500, 1))
    X = generator.normal(4.0 * (generator.random((500, 1)) < 0.4), np.hypot(0.5, x_err))
    model = quiet_fit(X, x_err, backend=backend, random_state=seed)
    low, high = np.quantile(model.posterior_["stds"], [0.05, 0.95], axis=(0, 1))
    return model.stds_.mean(), np.mean((low < 0.5) & (high > 0.5)), model.converged_


def average(function, n_sets, *arguments):
    return np.mean(Parallel(-1)(delayed(function)(*arguments, seed) for seed in range(n_sets)), 0)


def main(n_sets):
    print(describe_machine())
    print_table(
        ["true K", "found by BIC", "found by gibbs", "gibbs converged"],
        (
            [
                size,
                *(
                    f"{share:.0%}"
                    for share in (
                        average(finds_size, n_sets, size, "em")[0],
                        *average(finds_size, n_sets, size, "gibbs"),
                    )
                ),
            ]
            for size in range(1, 6)
        ),
    )
    print_table(
        ["backend", "mean width (true 0.5)", "90% intervals cover", "converged"],
        (
            [
                backend,
                *map(
                    str.format,
                    ("{:.3f}", "{:.0%}", "{:.0%}"),
                    average(covers_widths, 2 * n_sets, backend),
                ),
            ]
            for backend in ("em", "gibbs", "metropolis")
        ),
    )
    options = {"priors": "richardson-green", "max_components": 30, "thin": 50, "n_draws": 5000}
    model = quiet_fit(
        load_galaxies().data, n_components="auto", backend="gibbs", random_state=0, **options
    )
    rows = {"published": PUBLISHED, "skmix": model.n_components_proba_[:12]}
    print_table(
        ["galaxies, P(K)", *map(str, range(1, 13))],
        ([name, *(f"{p:.3f}" for p in row)] for name, row in rows.items()),
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
