"""A fit to rows in Dask chunks: the search on a sample, and then a few passes."""

from dataclasses import replace
from functools import partial

from .._chunked._chunks import Chunks
from ..inference._chains import RunOptions
from ..inference._parallel import Runner
from ._fit import Form, refuse_early, search, with_cautions
from .backends._choice import NOT_NORMAL, check_approximation, choose_backend
from .backends._running import run_backend
from .data._chunked import ChunkedRows, Preparation, survey
from .data._options import ModelOptions
from .data._preparation import survey_size
from .data._reading import Inputs, warn_of_column_y
from .data._rows import subsample
from .model._approximation import has_rivals
from .model._curve import CurveSpace
from .results._gathering import Fit, gather_fit
from .results._verdicts import judge_chunks, lazy_flags
from .starts._chunked import climb_chunks, start_on_core, with_unseen_rows
from .starts._modes import finish_modes, order_modes
from .starts._passable import trust_rows


def survey_unless_gathered(chunks: Chunks, backend: str, needs_width: bool) -> Inputs | None:
    """Return a sample that stands for the rows, or None if they are to be gathered."""
    if backend not in ("auto", "em"):
        if not chunks.can_be_gathered:
            raise chunks.refusal(f'backend="{backend}"', 'Use backend="em" or "auto"')
        return None
    if chunks.n_rows <= (size := survey_size(chunks.n_columns)):
        return None
    if getattr(chunks.arguments["y"], "ndim", 1) == 2:
        warn_of_column_y()
    return survey(chunks, size, needs_width)


def with_row_results(fit: Fit, chunks: Chunks, lazy: bool) -> Fit:
    """Make the results for each row lazy or absent, also where the rows were gathered."""
    if chunks.is_repeatable and not lazy:
        return fit
    result = fit.result._replace(rows=None, is_reshuffled=not chunks.is_repeatable)
    proba, flags = lazy_flags(result.predictor, chunks) if chunks.is_repeatable else (None, None)
    return fit._replace(result=result, outlier_proba=proba, outliers=flags)


def fit_chunks(
    chunks: Chunks,
    surveyed: Inputs,
    form: Form,
    options: ModelOptions,
    asked: RunOptions,
    runner: Runner,
    lazy: bool,
) -> Fit | None:
    """Return None if the fit wants a sampler, and the rows are few enough to gather for one."""
    run, rows = asked._replace(backend="em"), surveyed.rows
    refuse_early(rows, form, options, run)
    if len(rows.y) <= survey_size(chunks.n_columns):  # The others are masked, or weigh nothing.
        rows = rows._replace(lot=None)
    elif form.is_linear:
        rows = with_unseen_rows(rows, ChunkedRows(chunks), form.centered)
    found = search(rows, form, options, run, runner)
    data, pilot, options, choice, generator = found
    trust = partial(trust_rows, pilot, choice.passed) if choice.passed else None
    source = ChunkedRows(chunks, Preparation(data.standardiser, trust))

    sample = choice.posterior.on(subsample(data.rows, survey_size(chunks.n_columns), generator))
    whole = replace(choice.posterior.on(data.rows), source=source)
    backend = choose_backend(asked, data.rows, options, form.is_linear, whole.layout.size, whole)
    if backend != "em" and chunks.can_be_gathered:
        return None
    on_sample = finish_modes(sample, choice.modes, run, generator, runner)
    if isinstance(pilot.space, CurveSpace):
        on_sample = order_modes(sample, on_sample, pilot.space.symmetries, run, Runner())
    # Only all the rows can choose between two relations.
    rivals = on_sample if has_rivals(sample, on_sample) else on_sample[:1]
    modes = climb_chunks(whole, [start_on_core(sample, each, source, run) for each in rivals], run)
    caution = None
    if asked.backend == "auto" and backend == "em" and options.priors is not None:
        backend, modes, caution = check_approximation(
            whole, modes, (sample, on_sample[0]), pilot.space, options, asked, generator
        )
    if backend != "em":
        if chunks.can_be_gathered:
            return None
        caution = NOT_NORMAL.format(backend)
    drawn = run_backend(whole, modes, pilot.space, options.priors, run, runner)
    judge = partial(judge_chunks, source=source, totals_only=lazy or not chunks.is_repeatable)
    fit = gather_fit(surveyed, data, whole, modes[0], drawn, run, judge)
    fit = fit._replace(result=fit.result._replace(rows=None))
    return with_cautions(fit, found, form, modes, drawn, caution)
