"""Checks of constructor arguments, and the limits on size."""

import difflib
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..inference._chains import ChainPlan, RunOptions
from ..inference._parallel import root_seed

MAX_STORED_NUMBERS = 200_000_000
MAX_CHAINS = 1_000
MAX_RESTARTS = 100_000
MAX_SWEEPS = 100_000_000


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    value = value.item() if isinstance(value, np.generic) else value
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not an option. Use one of {listed}.")


def check_count(
    name: str, value: Any, lowest: int, highest: float = math.inf, *, auto: bool = False
) -> None:
    if auto and isinstance(value, str) and value == "auto":
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise ValueError(
            f"{name}={value!r} is not valid. Use an integer of at least {lowest}"
            + (', or "auto".' if auto else ".")
        )
    if int(value) > highest:
        raise ValueError(
            f"{name}={value:,} is over the limit of {highest:,}, which guards memory and time. "
            f"Lower {name}."
        )


def check_between(name: str, value: Any, low: float, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        wanted = f"above {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name}={value!r} is not valid. Use a finite number {wanted}.")


def check_priors(priors: Any, presets: Sequence[str], names: Sequence[str]) -> None:
    if priors is None or (isinstance(priors, str) and priors in presets):
        return
    if not isinstance(priors, Mapping):
        raise ValueError(
            f"priors={priors!r} is not an option. Use None, {', '.join(map(repr, presets))}, or a "
            "dict from parameter names to frozen scipy.stats distributions."
        )
    for name in priors:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(
                f"priors has the unknown name {name!r}.{hint} Use any of {', '.join(names)}."
            )


def read_run_options(estimator: Any, backends: Sequence[str]) -> RunOptions:
    check_choice("backend", estimator.backend, backends)
    check_choice("lazy", estimator.lazy, (True, False))
    check_count("n_init", estimator.n_init, 1, MAX_RESTARTS)
    check_count("max_iter", estimator.max_iter, 1)
    check_count("n_chains", estimator.n_chains, 1, MAX_CHAINS)
    check_count("n_draws", estimator.n_draws, 1, MAX_SWEEPS)
    check_count("n_warmup", estimator.n_warmup, 0, MAX_SWEEPS)
    check_count("thin", estimator.thin, 1, MAX_SWEEPS, auto=True)
    if estimator.tol != 0:
        check_between("tol", estimator.tol, 0)
    check_workers(estimator)
    thin = estimator.thin if estimator.thin == "auto" else int(estimator.thin)
    plan = ChainPlan(int(estimator.n_chains), int(estimator.n_draws), int(estimator.n_warmup), thin)
    search = int(estimator.n_init), int(estimator.max_iter), float(estimator.tol)
    return RunOptions(estimator.backend, *search, plan, root_seed(estimator.random_state))


def check_workers(estimator: Any) -> None:
    if not isinstance(estimator.verbose, bool):
        check_count("verbose", estimator.verbose, 0)
    n_jobs = estimator.n_jobs
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs={n_jobs!r} is not valid. Use None, a number of workers, or -1 for all cores."
        )


def check_storage(n_chains: int, n_draws: int, n_parameters: int) -> None:
    if n_chains * n_draws * n_parameters > MAX_STORED_NUMBERS:
        raise ValueError(
            f"n_chains={n_chains:,} times n_draws={n_draws:,} times {n_parameters:,} "
            f"parameters is over the memory limit of {MAX_STORED_NUMBERS:,} stored numbers. "
            "Lower n_draws; thin lengthens a run without storing more."
        )
