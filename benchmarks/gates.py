"""Whether the mixture's thresholds are right, and whether its count of peaks can be believed.

Run: python benchmarks/gates.py [gates | backends | peaks; all by default] [first seed, 0]
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from columns import SHAPES
from common import describe_machine, print_table
from joblib import Parallel, delayed
from scipy import signal, stats

from skmix import BayesianGaussianMixture1D

KINDS = ("normal", "heavy-tailed", "skewed", "saturated")
ROWS = (300, 1_000, 3_000, 10_000)
WRONG = 0.02  # A wrong gate mislabels this much more of the population than the best one does.
GATE_FIGURES = ["wrong", "the plain mixture wrong", "same as it", "warned", "not converged"]
DIP = 0.8  # The manual's definition of a peak.


class Population(NamedTuple):
    weights: np.ndarray
    groups: list  # Frozen distributions, ascending.

    def draw(self, n_rows, generator):
        counts = generator.multinomial(n_rows, self.weights)
        pairs = zip(self.groups, counts, strict=True)
        return np.concatenate([group.rvs(count, random_state=generator) for group, count in pairs])

    def by_group(self, method, x):
        return self.weights[:, None] * [getattr(group, method)(x) for group in self.groups]

    def grid(self):
        return np.linspace(self.groups[0].ppf(1e-3), self.groups[-1].ppf(1 - 1e-3), 20_001)

    def mislabelled(self, gates):
        """Return the share on the wrong side of each gate, in shape (K - 1, n_gates)."""
        above, below = self.by_group("sf", gates), self.by_group("cdf", gates)
        return np.array([above[:k].sum(0) + below[k:].sum(0) for k in range(1, len(above))])


def random_population(kind, n_groups, apart, generator):
    """Neighbours' medians are ``apart`` by a range of their mean widths, from the quartiles."""
    widths = generator.uniform(0.6, 1.5, n_groups)
    gaps = generator.uniform(*apart, n_groups - 1) * (widths[1:] + widths[:-1]) / 2
    groups = []
    for median, width in zip(np.append(0, gaps.cumsum()), widths, strict=True):
        family, shapes = stats.norm, ()
        if kind == "heavy-tailed":
            family, shapes = stats.t, (generator.uniform(1.5, 5),)
        elif kind == "skewed" and generator.random() < 0.5:
            family, shapes = stats.gamma, (generator.uniform(1, 6),)
        elif kind == "skewed":
            family, shapes = stats.lognorm, (generator.uniform(0.3, 0.9),)
        low, middle, high = family.ppf([0.25, 0.5, 0.75], *shapes)
        scale = width * 2 * stats.norm.ppf(0.75) / (high - low)
        groups.append(family(*shapes, loc=median - scale * middle, scale=scale))
    return Population(generator.dirichlet(np.full(n_groups, 6.0)), groups)


def fit(values, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        model = BayesianGaussianMixture1D(*arguments, random_state=0, **options)
        return model.fit(values[:, None])


def gate(kind, n_rows, backend, seed):
    """Tell whether a gate is wrong, as is the plain mixture's, and what else befell the fit."""
    generator = np.random.default_rng([seed, n_rows, KINDS.index(kind)])
    population = random_population(kind, generator.integers(2, 4), (4, 8), generator)
    values = population.draw(n_rows, generator)
    if kind == "saturated":
        share = generator.uniform(0.05, 0.5)  # Of the group at that end.
        if generator.random() < 0.5:
            values = values.clip(population.groups[0].ppf(share))
        else:
            values = values.clip(None, population.groups[-1].isf(share))
    size = len(population.groups)
    model = fit(values, size, backend=backend)
    plain = fit(values, size, backend=backend, allow_outliers=False, group_shape="normal")
    least = population.mislabelled(population.grid()).min(axis=1)
    are_wrong = [
        not np.all(population.mislabelled(each.thresholds_).diagonal() - least <= WRONG)
        for each in (model, plain)
    ]
    is_plain = np.array_equal(model.means_, plain.means_)
    return *are_wrong, is_plain, bool(model.cautions_), not model.converged_


def repeat(function, seeds, *arguments):
    return np.array(Parallel(-1)(delayed(function)(*arguments, seed) for seed in seeds))


def share(hits):
    return f"{np.mean(hits):.1%} of {len(hits):,}" if len(hits) else ""


def shares(label, results):
    return [label, *(f"{each:.1%}" for each in results.reshape(-1, len(GATE_FIGURES)).mean(axis=0))]


def gates(first):
    seeds = range(first, first + 250)
    results = np.array([[repeat(gate, seeds, kind, n, "em") for n in ROWS] for kind in KINDS])
    for kind, own in zip(KINDS, results, strict=True):
        yield shares(kind, own)
    for n_rows, own in zip(ROWS, results[1:].swapaxes(0, 1), strict=True):
        yield shares(f"not normal, {n_rows:,} rows", own)


def backends(first):
    for backend in ("lbfgs", "gibbs", "metropolis"):
        for kind in KINDS:
            yield shares(
                f"{backend}, {kind}", repeat(gate, range(first, first + 150), kind, 1000, backend)
            )


def true_peaks(population):
    grid = population.grid()
    density = np.pad(population.by_group("pdf", grid).sum(axis=0), 1)
    peaks, found = signal.find_peaks(density, prominence=0)
    return np.count_nonzero(found["prominences"] > (1 - DIP) * density[peaks])


def counted(name, seed):
    """Return the likeliest count's probability, whether it is right, and whether ``peaks_`` is."""
    generator = np.random.default_rng([seed, *name.encode()])
    if name in SHAPES:
        population = Population(np.ones(1), [SHAPES[name]])
    else:
        population = random_population("normal", int(name[0]), (1.5, 6), generator)
    model = fit(population.draw((200, 600, 2_000)[seed % 3], generator), "auto", backend="gibbs")
    proba, truth = model.n_peaks_proba_, true_peaks(population)
    return proba.max(), proba.argmax() + 1 == truth, len(model.peaks_) == truth


def peaks(first):
    def row(label, results):
        proba, is_right, _ = results.T
        means = (f"{each:.0%}" for each in results.mean(axis=0))
        return [label, share(is_right[proba >= 0.9]), share(is_right[proba < 0.9]), *means]

    sets = {"1 normal group": 24, "2 normal groups": 90, "3 normal groups": 90}
    sets |= {name: 18 for name, shape in SHAPES.items() if shape is not None}
    results = []
    for name, n_sets in sets.items():
        results.append(repeat(counted, range(first, first + n_sets), name))
        yield row(name, results[-1])
    yield row("all", np.vstack(results))


TABLES = {
    gates: ["groups", *GATE_FIGURES],
    backends: ["backend and groups", *GATE_FIGURES],
    peaks: [
        "population",
        "right when given 0.9 or more",
        "when given less",
        "mean probability",
        "right in all",
        "`peaks_` right",
    ],
}

if __name__ == "__main__":
    print(describe_machine())
    names = [each for each in sys.argv[1:] if not each.isdigit()]
    first_seed = next((int(each) for each in sys.argv[1:] if each.isdigit()), 0)
    for table, header in TABLES.items():
        if table.__name__ in names or not names:
            print_table(header, table(first_seed))
