"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021)."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from .._numerics._blocks import blocks
from .._typing import Array, Draws

# The thresholds that Vehtari et al. recommend.
MAX_RHAT = 1.01
MIN_ESS = 400
# Looser ones, for parameters that are seldom reported.
MAX_NUISANCE_RHAT = 1.05
MIN_NUISANCE_ESS = 100


class Diagnosis(NamedTuple):
    rhat: dict[str, Any]
    ess: dict[str, Any]
    failure: str | None  # The worst parameter and its figures, if any misses its threshold.


def diagnose(draws: Draws, nuisance: Collection[str] = ()) -> Diagnosis:
    """Diagnose arrays of shape (chain, draw, ...). Nuisance parameters get looser thresholds."""
    flat = [values.reshape(*values.shape[:2], -1) for values in draws.values()]
    series = np.moveaxis(np.concatenate(flat, axis=2), 2, 0)
    n_draws = series.shape[1] * series.shape[2]
    all_rhat, all_ess = np.ones(len(series)), np.full(len(series), float(n_draws))
    moving = np.flatnonzero(series.max(axis=(1, 2)) > series.min(axis=(1, 2)))
    for block in blocks(len(moving), n_draws // 4):
        all_rhat[moving[block]], all_ess[moving[block]] = _rhat_and_ess(series[moving[block]])

    rhat, ess, failure, worst, start = {}, {}, None, 1.0, 0
    for (name, values), columns in zip(draws.items(), flat, strict=True):
        own = slice(start, start + columns.shape[2])
        start = own.stop
        rhat[name] = all_rhat[own].reshape(values.shape[2:])[()]
        ess[name] = all_ess[own].reshape(values.shape[2:])[()]
        highest, fewest = all_rhat[own].max(initial=1), all_ess[own].min(initial=np.inf)
        loose = name in nuisance
        max_rhat, min_ess = (MAX_NUISANCE_RHAT, MIN_NUISANCE_ESS) if loose else (MAX_RHAT, MIN_ESS)
        excess = max((highest - 1) / (max_rhat - 1), min_ess / fewest)
        if not excess <= worst:
            worst = excess
            failure = (
                f"{name} has R-hat {highest:.3f} (wanted under {max_rhat}) and "
                f"ESS {fewest:.0f} (wanted over {min_ess})"
            )
    return Diagnosis(rhat, ess, failure)


def independent(draws: Draws) -> Diagnosis:
    """Return the figures of draws that are independent by construction."""
    rhat = {name: np.ones(values.shape[2:])[()] for name, values in draws.items()}
    ess = {name: rhat[name] * values.shape[0] * values.shape[1] for name, values in draws.items()}
    return Diagnosis(rhat, ess, None)


def _rhat_and_ess(series: Array) -> tuple[Array, Array]:
    """Diagnose an array of shape (parameter, chain, draw)."""
    half = series.shape[2] // 2
    if half < 2:
        return np.full(len(series), np.inf), np.ones(len(series))
    split = np.concatenate([series[..., :half], series[..., -half:]], axis=1)
    bulk, median = _rank_normalise(split)
    folded, _ = _rank_normalise(np.abs(split - median[:, None, None]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_rhat(bulk), _rhat(folded)), _ess(bulk)


@lru_cache(maxsize=1)
def _normal_scores(size: int) -> Array:
    """Return the normal score of each whole and half rank."""
    return special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))


def _rank_normalise(split: Array) -> tuple[Array, Array]:
    """Return the normal scores, ties sharing their mean rank, and each parameter's median."""
    flat = split.reshape(len(split), -1)
    size = flat.shape[1]
    order = (np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    is_first[::size] = True
    first = np.flatnonzero(is_first)
    lengths = np.diff(first, append=len(ordered))
    scores = np.empty(len(ordered))
    scores[order] = np.repeat(_normal_scores(size)[2 * (first % size) + lengths - 1], lengths)
    median = (ordered[(size - 1) // 2 :: size] + ordered[size // 2 :: size]) / 2
    return scores.reshape(split.shape), median


def _rhat(scores: Array) -> Array:
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    between = scores.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(1 - 1 / scores.shape[2] + between / within)


def _ess(scores: Array) -> Array:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    n_parameters, n_chains, length = scores.shape
    means = scores.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(scores - means, padded, axis=2)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded, axis=1)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1

    n_pairs = max((length - 1) // 2, 1)
    pairs = correlation[:, : 2 * n_pairs].reshape(n_parameters, n_pairs, 2).sum(axis=2)
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    following = correlation[np.arange(n_parameters), 2 * kept.sum(axis=1)]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1
    total = n_chains * length
    return total / np.fmax(time + np.maximum(following, 0), 1 / np.log10(total))
