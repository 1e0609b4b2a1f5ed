"""Curves drawn at random from the everyday families, beside curve_fit and a robust least_squares.

Run: python benchmarks/families.py [problems a family, 75] [seed, 6] [names of families]
"""

import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import describe_machine, print_table, timed
from joblib import Parallel, delayed
from scipy import optimize, stats

from skmix import OutlierRobustCurveRegressor

SIZES, NOISES = (8, 15, 30, 100, 300), ("normal", "proportional", "Poisson")
WELL_DETERMINED = 0.15  # Every standard error at the truth is under this share of its parameter.
LEVELS = np.array([0.0005, 0.05, 0.95, 0.9995])


def decay(X, height, time, level):
    return level + height * np.exp(-X[:, 0] / time)


def growth(X, start, rate):
    return start * np.exp(rate * X[:, 0])


def saturation(X, top, half):
    return top * X[:, 0] / (half + X[:, 0])


def logistic(X, low, high, middle, steepness):
    return low + (high - low) / (1 + (X[:, 0] / middle) ** steepness)


def peak(X, height, center, width, level):
    return level + height * np.exp(-(((X[:, 0] - center) / width) ** 2) / 2)


def sine(X, amplitude, period, phase, level):
    return level + amplitude * np.sin(2 * np.pi * X[:, 0] / period + phase)


def power_law(X, factor, power):
    return factor * X[:, 0] ** power


class Shape(NamedTuple):
    """A curve whose top is about ``height``, on a range of about ``span``."""

    x: np.ndarray
    truth: list[float]
    sizes: list[float]  # Against which each parameter's standard error is judged.
    p0: dict[int, float] | None = None  # Guesses that are not a factor off.


class Draw(NamedTuple):
    generator: np.random.Generator
    places: np.ndarray  # From 0 to 1.
    span: float
    height: float
    is_partial: bool
    distance: float  # From 0 to 1: how far the origin is, as a share of what the formula can bear.

    def between(self, complete: tuple[float, float], partial: tuple[float, float]) -> float:
        return np.exp(self.generator.uniform(*np.log(partial if self.is_partial else complete)))

    def factor(self) -> float:
        return 3 ** self.generator.uniform(-1, 1)

    def origin(self) -> float:
        return self.span * (1e5**self.distance - 1)


def draw_decay(draw: Draw) -> Shape:
    time = draw.span / draw.between((3, 8), (0.7, 2))
    origin, level = 30 * draw.distance * time, draw.height * draw.generator.uniform(0, 0.3)
    height = draw.height * np.exp(origin / time)
    return Shape(
        origin + draw.span * draw.places, [height, time, level], [height, time, draw.height]
    )


def draw_growth(draw: Draw) -> Shape:
    rate = draw.between((2, 5), (0.5, 1.5)) / draw.span
    x = 30 * draw.distance / rate + draw.span * draw.places
    truth = [draw.height * np.exp(-rate * x.max()), rate]
    return Shape(x, truth, truth)


def draw_saturation(draw: Draw) -> Shape:
    truth = [draw.height, draw.span / draw.between((4, 15), (0.5, 2))]
    return Shape(draw.span * (0.02 + draw.places), truth, truth)


def draw_logistic(draw: Draw) -> Shape:
    middle, steepness = draw.span / draw.between((30, 300), (0.5, 3)), draw.factor() ** 0.6
    truth = [draw.height * draw.generator.uniform(0, 0.2), draw.height, middle, steepness]
    return Shape(draw.span * 1e-4 ** (1 - draw.places), truth, [draw.height, *truth[1:]])


def draw_peak(draw: Draw) -> Shape:
    center, origin = draw.span * draw.between((0.3, 0.7), (0.85, 1)), draw.origin()
    width = draw.span * draw.between((0.05, 0.15), (0.1, 0.25))
    truth = [draw.height, origin + center, width, draw.height * draw.generator.uniform(0, 0.5)]
    sizes = [draw.height, width, width, draw.height]
    return Shape(
        origin + draw.span * draw.places, truth, sizes, {1: origin + center * draw.factor()}
    )


def draw_sine(draw: Draw) -> Shape:
    """A periodogram leaves the frequency within a quarter of a cycle over the range."""
    cycles = draw.between((1.5, max(len(draw.places) / 8, 2)), (0.5, 1))
    period, phase = draw.span / cycles, draw.generator.uniform(-np.pi, np.pi)
    truth = [0.4 * draw.height, period, phase, draw.height * draw.generator.uniform(0.45, 1)]
    p0 = {1: draw.span / (cycles + draw.generator.uniform(-0.25, 0.25)), 2: 0.0}
    return Shape(draw.origin() + draw.span * draw.places, truth, [*truth[:2], 2, draw.height], p0)


def draw_power_law(draw: Draw) -> Shape:
    x = draw.span * draw.between((10, 1000), (2, 5)) ** -draw.places
    power = draw.generator.choice([-1, 1]) * draw.generator.uniform(0.4, 2)
    truth = [draw.height / np.max(x**power), power]
    return Shape(x, truth, np.abs(truth))


FAMILIES: dict[Callable[..., Any], Callable[[Draw], Shape]] = {
    decay: draw_decay,
    growth: draw_growth,
    saturation: draw_saturation,
    logistic: draw_logistic,
    peak: draw_peak,
    sine: draw_sine,
    power_law: draw_power_law,
}


class Problem(NamedTuple):
    model: Callable[..., Any]
    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    p0: np.ndarray
    noise: str
    std: np.ndarray
    is_bad: np.ndarray
    is_determined: bool

    @property
    def names(self) -> list[str]:
        return list(self.model.__code__.co_varnames[1 : 1 + len(self.truth)])

    def nearest_truth(self, estimate: np.ndarray) -> np.ndarray:
        """A phase is the same after whole turns."""
        turns = np.round((estimate - self.truth) / (2 * np.pi))
        return self.truth + 2 * np.pi * turns * np.equal(self.names, "phase")


def draw_problem(model: Callable[..., Any], index: int, seed: int) -> Problem:
    generator = np.random.default_rng([seed, index, *model.__name__.encode()])
    n_rows, noise = SIZES[index % len(SIZES)], NOISES[index % len(NOISES)]
    places = (np.arange(n_rows) + generator.random(n_rows)) / n_rows
    span, height = 10 ** generator.uniform(-6, 6, 2)
    height = 10 ** generator.uniform(0.5, 3.5) if noise == "Poisson" else height
    is_partial, distance = generator.random() < 0.3, max(generator.uniform(-1, 1), 0)
    draw = Draw(generator, places, span, height, is_partial, distance)
    shape = FAMILIES[model](draw)
    X, truth = shape.x[:, None], np.array(shape.truth)
    p0 = [(shape.p0 or {}).get(each, value * draw.factor()) for each, value in enumerate(truth)]
    mean, relative = model(X, *truth), 10 ** generator.uniform(-2.3, -1.1)
    is_bad = generator.permutation(n_rows) < int(n_rows * max(generator.uniform(-0.05, 0.15), 0))
    offsets = is_bad * generator.choice([-1, 1], n_rows) * generator.uniform(6, 15, n_rows)
    if noise == "Poisson":
        std, y = np.sqrt(mean), generator.poisson(mean)
        y = y + np.round(np.abs(offsets) * np.sqrt(mean + 1))
    else:
        std = relative * (mean if noise == "proportional" else np.full(n_rows, np.ptp(mean)))
        y = mean + std * (generator.normal(size=n_rows) + offsets)
    steps = 1e-30j * np.diag(shape.sizes)  # A complex step loses no digits.
    slopes = np.array([model(X, *(truth + step)).imag / 1e-30 / std for step in steps])
    errors = np.linalg.norm(np.linalg.pinv(slopes[:, ~is_bad], 1e-15), axis=0)
    is_determined = bool(errors.max() < WELL_DETERMINED)
    return Problem(model, X, y, truth, np.array(p0), noise, std, is_bad, is_determined)


def judge(problem: Problem, ends: np.ndarray, messages: list[str]) -> dict[str, Any]:
    """``ends`` are the quantiles at ``LEVELS``. A warning of the whole fit names nothing."""
    truth = problem.nearest_truth(ends.mean(axis=0))
    named = " ".join(re.findall(r"parameters? ([\w, ]+)", " ".join(messages)))
    is_named = np.isin(problem.names, re.findall(r"\w+", named))
    is_wrong = ~((ends[0] <= truth) & (truth <= ends[3]))
    return {
        "wrong": (is_wrong & ~is_named).any(),
        "wrong, no warning": is_wrong.any() and not messages,
        "covered": np.nan if messages else np.mean((ends[1] <= truth) & (truth <= ends[2])),
        "warned": bool(messages),
        "false alarm": float(bool(messages)) if problem.is_determined else np.nan,
    }


def ours(problem: Problem) -> dict[str, Any]:
    model = OutlierRobustCurveRegressor(problem.model, problem.p0, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, _ = timed(model.fit, problem.X, problem.y)
    ends = np.quantile(model.posterior_["params"], LEVELS, axis=(0, 1))
    messages = [str(each.message) for each in caught]
    details = {"seconds": seconds, "messages": messages, "backend": model.backend_}
    return judge(problem, ends, messages) | details


def peer(problem: Problem, loss: str) -> dict[str, Any]:
    """The robust loss is told the typical noise. A failure counts as naming every parameter."""

    def residuals(params):
        return (problem.model(problem.X, *params) - problem.y) / np.median(problem.std)

    options = {"method": "lm"} if loss == "linear" else {"loss": loss, "x_scale": "jac"}
    with warnings.catch_warnings(action="ignore"):
        seconds, fit = timed(optimize.least_squares, residuals, problem.p0, **options)
        lengths, freedom = np.linalg.norm(fit.jac, axis=0), len(problem.y) - len(fit.x)
        inverse = np.linalg.pinv(np.nan_to_num(fit.jac / lengths), 1e-15)
        errors = np.linalg.norm(inverse, axis=1) / lengths * np.sqrt(2 * fit.cost / freedom)
        ends = fit.x + np.outer(stats.t.ppf(LEVELS, freedom), errors)
    has_failed = not (fit.success and np.isfinite(ends).all())
    messages = [f"parameters {', '.join(problem.names)}"] * has_failed
    with np.errstate(invalid="ignore"):
        return judge(problem, ends, messages) | {"seconds": seconds}


def study(model: Callable[..., Any], index: int, seed: int) -> list[dict[str, Any]]:
    problem = draw_problem(model, index, seed)
    shared = {"family": model.__name__, "index": index, "rows": len(problem.y)}
    results = {"curve_fit": peer(problem, "linear"), "soft_l1": peer(problem, "soft_l1")}
    results["skmix"] = ours(problem)
    results["skmix"]["ratio"] = results["skmix"]["seconds"] / results["soft_l1"]["seconds"]
    return [shared | {"method": name} | result for name, result in results.items()]


def run(models: list[Callable[..., Any]], count: int, seed: int) -> pd.DataFrame:
    tasks = (delayed(study)(model, index, seed) for index in range(count) for model in models)
    records = pd.DataFrame([record for part in Parallel(-1)(tasks) for record in part])
    medians = records.groupby(["method", "family", "rows"]).seconds.transform("median")
    return records.assign(slowness=records.seconds / medians)


def row(name: str, records: pd.DataFrame) -> list[str]:
    own, *peers = (records[records.method == each] for each in ("skmix", "curve_fit", "soft_l1"))
    shares = own[["wrong", "wrong, no warning", "covered", "warned", "false alarm"]].mean()
    return [
        name,
        *(f"{each:.1%}" for each in shares),
        f"{own.ratio.median():.0f}",
        f"{own.slowness.max():.1f}",
        *(f"{each.wrong.mean():.0%}, {each.covered.mean():.0%}" for each in peers),
    ]


def report(records: pd.DataFrame) -> None:
    header = ["family", "wrong and not named", "wrong with no warning", "silent fits cover"]
    header += ["warned", "of the well-determined", "time over soft_l1's", "slowest over median"]
    header += ["curve_fit wrong, covers", "soft_l1 wrong, covers"]
    groups = [*records.groupby("family", sort=False), ("all", records)]
    print_table(header, (row(*each) for each in groups))


if __name__ == "__main__":
    print(describe_machine())
    numbers = [int(each) for each in sys.argv[1:] if each.isdigit()]
    count, seed = [*numbers, *(75, 6)[len(numbers) :]]
    models = [each for each in FAMILIES if each.__name__ in sys.argv] or list(FAMILIES)
    report(run(models, count, seed))
