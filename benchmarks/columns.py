"""The mixture on columns as they come: counts, cut samples, strays, and skewed groups.

Run: python benchmarks/columns.py [counts | rounded | cuts | strays | clean | peaks; all by default]
"""

import itertools
import sys
import warnings

import numpy as np
from common import describe_machine, print_table
from joblib import Parallel, delayed
from scipy import stats

from skmix import BayesianGaussianMixture1D

NAMES = ("weights", "means", "stds")
TRANSFORMS = {
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "arcsinh": np.arcsinh,
    "arcsinh(n / 5)": lambda counts: np.arcsinh(counts / 5),
}
BACKGROUNDS = {
    **{f"Poisson({mean})": stats.poisson(mean) for mean in (0.5, 1, 1.5, 3, 5)},
    **{
        f"negative binomial, mean {mean}, size {size}": stats.nbinom(size, size / (size + mean))
        for mean, size in ((1, 1), (2, 2), (3, 2), (5, 5))
    },
}


def fit(values, n_components=2, backend="em", censored=None, **options):
    model = BayesianGaussianMixture1D(n_components, backend=backend, random_state=0, **options)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(values[:, None], censored=censored)


def repeat(function, n_sets, *arguments):
    return np.array(Parallel(-1)(delayed(function)(*arguments, seed) for seed in range(n_sets)))


def labelled_right(background, transform, backend, seed):
    generator = np.random.default_rng(seed)
    n_rows, share = (1_000, 10_000)[seed % 2], (0.05, 0.2, 0.5)[seed % 3]
    is_signal = np.arange(n_rows) < share * n_rows
    signal = generator.poisson(generator.lognormal(5, 0.6, n_rows))
    counts = np.where(
        is_signal, signal, BACKGROUNDS[background].rvs(n_rows, random_state=generator)
    )
    values = TRANSFORMS[transform](counts)
    return np.mean(fit(values, 2, backend).predict(values[:, None]) == is_signal)


def counts():
    for name in BACKGROUNDS:
        cells = [
            " / ".join(
                f"{repeat(labelled_right, n_sets, name, transform, backend).min():.1%}"
                for backend, n_sets in (("em", 30), ("gibbs", 6))
            )
            for transform in TRANSFORMS
        ]
        yield [name, *cells]


def chosen_size(middle, spread, n_rows, backend, seed):
    rounded = np.maximum(np.random.default_rng(seed).lognormal(middle, spread, n_rows).round(), 1)
    return fit(np.log(rounded), "auto", backend).n_components_


def rounded():
    for (middle, spread), n_rows in itertools.product(
        ((1, 0.5), (1.5, 0.8), (2, 0.5), (3, 0.5), (3, 1), (5, 0.6)), (500, 10_000)
    ):
        cells = [
            f"{np.mean(repeat(chosen_size, n_sets, middle, spread, n_rows, backend) <= 2):.0%}"
            for backend, n_sets in (("em", 40), ("gibbs", 6))
        ]
        yield [f"lognormal({middle}, {spread})", f"{n_rows:,}", *cells]


POPULATIONS = {
    "one group": ([1.0], [0.0], [1.0]),
    "two groups": ([0.6, 0.4], [0.0, 4.0], [1.0, 0.8]),
}


def draw(population, n_rows, generator):
    weights, means, stds = map(np.array, population)
    labels = generator.choice(len(weights), n_rows, p=weights)
    return generator.normal(means[labels], stds[labels])


def covers(name, kind, shares, backend, seed):
    generator, population = np.random.default_rng(seed), POPULATIONS[name]
    low, high = np.quantile(draw(population, 100_000, np.random.default_rng(0)), shares)
    low, high = np.where(np.isin(shares, (0, 1)), [-np.inf, np.inf], [low, high])
    values, size = draw(population, 2_000, generator), len(population[0])
    if kind == "truncated":
        kept = values[(values > low) & (values < high)]
        model = fit(kept, size, backend, truncation=(low, high))
    else:
        model = fit(values.clip(low, high), size, backend, 1 * (values > high) - (values < low))
    found = []
    for key, truth in list(zip(NAMES, population, strict=True))[size == 1 :]:
        lowest, highest = np.quantile(model.posterior_[key], [0.05, 0.95], axis=(0, 1))
        found += list((lowest < truth) & (truth < highest))
    return [*found, model.converged_]


def cuts():
    places = {"30% below": (0.3, 1), "15% at each end": (0.15, 0.85)}
    for name, kind, place in itertools.product(POPULATIONS, ("truncated", "censored"), places):
        cells = []
        for backend in ("em", "metropolis"):
            *shares, converged = repeat(covers, 600, name, kind, places[place], backend).mean(
                axis=0
            )
            cells.append(f"{min(shares):.0%} to {max(shares):.0%} ({converged:.0%} converged)")
        yield [name, f"{kind}, {place}", *cells]


STRAYS = {
    "U(-10, 15)": stats.uniform(-10, 25),
    "U(-50, 50)": stats.uniform(-50, 100),
    "U(8, 40)": stats.uniform(8, 32),
    "N(2, 10²)": stats.norm(2, 10),
    "Cauchy, scale 10": stats.cauchy(2, 10),
}


def stray_errors(name, n_rows, backend, seed):
    generator, population = np.random.default_rng(seed), POPULATIONS["two groups"]
    clean, strays = (
        draw(population, n_rows, generator),
        STRAYS[name].rvs(n_rows // 20, random_state=generator),
    )
    values = np.concatenate([clean, strays, np.repeat([-999.0, 9999.0], n_rows // 50)])
    models = fit(values, 2, backend, allow_outliers=True), fit(clean, 2, backend)
    return [
        np.ravel([getattr(model, f"{key}_") for key in NAMES]) - np.ravel(population)
        for model in models
    ]


def stray_size(name, n_rows, seed):
    generator = np.random.default_rng(seed)
    clean = draw(POPULATIONS["two groups"], n_rows, generator)
    strays = STRAYS[name].rvs(n_rows // 20, random_state=generator)
    values = np.concatenate([clean, strays, np.repeat([-999.0, 9999.0], n_rows // 50)])
    return fit(values, "auto", allow_outliers=True).n_components_


def strays():
    for name, n_rows in itertools.product(STRAYS, (200, 2_000, 20_000)):
        cells = []
        for backend, n_sets in (("em", 200), ("metropolis", 40)):
            errors = repeat(stray_errors, n_sets, name, n_rows, backend)
            ours, clean = np.sqrt((errors**2).mean(axis=(0, 2)))
            cells.append(f"{ours / clean:.2f}")
        yield [
            name,
            f"{n_rows:,}",
            *cells,
            f"{np.mean(repeat(stray_size, 40, name, n_rows) == 2):.0%}",
        ]


def flagged(name, n_rows, backend, seed):
    population = POPULATIONS[name]
    values = draw(population, n_rows, np.random.default_rng(seed))
    model = fit(values, len(population[0]), backend, allow_outliers=True)
    return np.mean(model.predict_outlier_proba(values[:, None]) > 0.5)


def clean():
    for name, n_rows in itertools.product(POPULATIONS, (30, 200, 2_000)):
        shares = [repeat(flagged, 60, name, n_rows, backend).mean() for backend in ("em", "gibbs")]
        yield [name, f"{n_rows:,}", *(f"{share:.2%}" for share in shares)]


SHAPES = {
    "gamma, shape 1": stats.gamma(1),
    "gamma, shape 2": stats.gamma(2),
    "gamma, shape 5": stats.gamma(5),
    "lognormal, 0.5": stats.lognorm(0.5),
    "lognormal, 1": stats.lognorm(1),
    "Student-t, 2": stats.t(2),
    "Student-t, 4": stats.t(4),
    "two equal groups, 4 sd apart": None,
}


def has_its_peaks(name, n_rows, backend, seed):
    generator, shape = np.random.default_rng(seed), SHAPES[name]
    if shape is None:
        values = draw(([0.5, 0.5], [0, 4], [1, 1]), n_rows, generator)
    else:
        values = shape.rvs(n_rows, random_state=generator)
    return len(fit(values, "auto", backend).peaks_) == 1 + (shape is None)


def peaks():
    runs = (("em", 200, 200), ("em", 2_000, 200), ("em", 20_000, 100), ("gibbs", 200, 20))
    for name in SHAPES:
        shares = [
            repeat(has_its_peaks, n_sets, name, n_rows, backend).mean()
            for backend, n_rows, n_sets in runs
        ]
        yield [name, *(f"{share:.1%}" for share in shares)]


TABLES = {
    counts: ["worst share labelled right, em / gibbs", *TRANSFORMS],
    rounded: ["log of a rounded", "rows", "one or two components: em", "gibbs"],
    cuts: ["population", "cut", "90% intervals cover: em", "metropolis"],
    strays: ["5% strays", "rows", "error: em", "metropolis", '"auto" finds two'],
    clean: ["no strays", "rows", "flagged: em", "gibbs"],
    peaks: ["right number of peaks", "em, 200 rows", "2,000", "20,000", "gibbs, 200"],
}

if __name__ == "__main__":
    print(describe_machine())
    for table, header in TABLES.items():
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(header, table())
