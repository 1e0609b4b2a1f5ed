"""NIST's nonlinear regression problems, beside curve_fit and a robust least_squares.

Run: python benchmarks/nist.py FOLDER [seeds, 3] [names of problems]

FOLDER holds the .dat files from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import itertools
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import describe_machine, print_table, timed
from joblib import Parallel, delayed
from scipy import optimize, stats

from skmix import OutlierRobustCurveRegressor

SHARE, OFFSETS = 0.1, (0.3, 1.0)  # Of the outliers, and their distance in ranges of y.
CURVE_LIMIT, PARAMETER_LIMIT = 1.5, 3.5  # In residual sd, and in a parameter's sd.
SAME_POSTERIOR = 0.12  # The most that two seeds' cdfs differ by: chance gives 0.1 at an ESS of 400.


def peak(x, height, center, width):
    return height * np.exp(-(((x - center) / width) ** 2))


def ratio(x, above, below):
    return sum(b * x**k for k, b in enumerate(above)) / sum(b * x**k for k, b in enumerate(below))


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": lambda x, a, b: a * (1 - np.exp(-b * x)),
    "Chwirut1": lambda x, a, b, c: np.exp(-a * x) / (b + c * x),
    "Eckerle4": lambda x, a, b, c: a / b * np.exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1": lambda x, a, b, *c: a * np.exp(-b * x) + peak(x, *c[:3]) + peak(x, *c[3:]),
    "Hahn1": lambda x, *b: ratio(x, b[:4], (1, *b[4:])),
    "Kirby2": lambda x, *b: ratio(x, b[:3], (1, *b[3:])),
    "Lanczos3": lambda x, *b: sum(b[k] * np.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH10": lambda x, a, b, c: a * np.exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * np.exp(-x * d) + c * np.exp(-x * e),
    "Misra1a": lambda x, a, b: a * (1 - np.exp(-b * x)),
    "Nelson": lambda X, a, b, c: a - b * X[:, 0] * np.exp(-c * X[:, 1]),
    "Rat43": lambda x, a, b, c, d: a / (1 + np.exp(b - c * x)) ** (1 / d),
}


class Problem(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    stds: np.ndarray
    noise: float


def read_problem(path: Path) -> Problem:
    text = path.read_text("utf-8")
    *starts, certified, stds = np.loadtxt(re.findall(r"^\s+b\d+ =(.*)", text, re.MULTILINE)).T
    noise = float(re.findall(r"Residual Standard Deviation:\s+(\S+)", text)[0])
    y, *columns = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    return Problem(np.column_stack(columns), y, np.array(starts), certified, stds, noise)


def spoil(y: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    bad = generator.permutation(len(y)) < round(SHARE * len(y))
    offsets = generator.choice([-1, 1], len(y)) * generator.uniform(*OFFSETS, len(y))
    return y + bad * offsets * np.ptp(y)


def study(path: Path, start: int, is_spoilt: bool, n_seeds: int) -> dict[str, Any]:
    problem, model = read_problem(path), MODELS[path.stem]
    X, y, p0 = problem.X, problem.y, problem.starts[start]
    y = spoil(y, np.random.default_rng([start, *path.stem.encode()])) if is_spoilt else y

    def values(X, *parameters):
        return model(X, *parameters).ravel()

    def distance(parameters):
        gaps = values(X, *parameters) - values(X, *problem.certified)
        return np.nan_to_num(np.sqrt(np.mean(gaps**2)) / problem.noise, nan=np.inf)

    fits, seconds, messages = [], [], []
    for seed in range(n_seeds):
        with warnings.catch_warnings(record=True, action="always") as caught:
            took, fit = timed(OutlierRobustCurveRegressor(model, p0, random_state=seed).fit, X, y)
        fits, seconds = [*fits, fit], [*seconds, took]
        messages.append([" ".join(str(each.message).split()[:5]) for each in caught])
    with warnings.catch_warnings(action="ignore"):
        try:
            plain = distance(optimize.curve_fit(values, X, y, p0, maxfev=20_000)[0])
        except RuntimeError:
            plain = np.inf
        # It is told the true noise, as its scale.
        options = {"loss": "soft_l1", "f_scale": problem.noise, "x_scale": "jac", "max_nfev": 5000}
        soft = distance(optimize.least_squares(lambda b: values(X, *b) - y, p0, **options).x)
    draws = [fit.posterior_["params"].reshape(-1, len(p0)) for fit in fits]
    offsets = [
        np.abs(fit.params_ - problem.certified) / np.maximum(own.std(axis=0), problem.stds)
        for fit, own in zip(fits, draws, strict=True)
    ]
    gaps = [stats.ks_2samp(*pair).statistic.max() for pair in itertools.combinations(draws, 2)]
    return {
        "name": f"{path.stem}, start {start + 1}{', outliers' * is_spoilt}",
        "distances": (max(distance(fit.params_) for fit in fits), plain, soft),
        "offset": np.max(offsets),
        "gap": max(gaps, default=0.0),
        "warned": all(messages),
        "messages": sorted({message for own in messages for message in own}),
        "seconds": np.median(seconds),
    }


def main(folder: Path, n_seeds: int, names: list[str]) -> None:
    cases = itertools.product(names or MODELS, (False, True), (0, 1))
    fits = Parallel(-1)(
        delayed(study)(folder / f"{name}.dat", start, is_spoilt, n_seeds)
        for name, is_spoilt, start in cases
    )
    header = ["problem", "skmix", "curve_fit", "soft_l1", "parameters", "seeds", "time", "warnings"]
    rows = (
        [
            fit["name"],
            *(f"{each:.2f}" if each < 100 else "over 100" for each in fit["distances"]),
            f"{fit['offset']:.1f}",
            f"{fit['gap']:.2f}",
            f"{fit['seconds']:.1f} s",
            "; ".join(fit["messages"]),
        ]
        for fit in fits
    )
    print_table(header, rows)
    near = np.sum([np.less(fit["distances"], CURVE_LIMIT) for fit in fits], axis=0)
    silent = [fit for fit in fits if not fit["warned"]]
    print(f"\nOf {len(fits)} curves, near the certified (skmix, curve_fit, soft_l1): {near}")
    print(f"Fits with no warning: {len(silent)}")
    print(f"  with a parameter off: {sum(fit['offset'] > PARAMETER_LIMIT for fit in silent)}")
    print(f"  whose seeds differ: {sum(fit['gap'] > SAME_POSTERIOR for fit in silent)}")


if __name__ == "__main__":
    print(describe_machine())
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 3, sys.argv[3:])
