"""A fit to rows in Dask chunks: the search on a sample, and then a few passes."""

from dataclasses import replace
from functools import partial

from .._chunked._chunks import Chunks
from ..inference._chains import RunOptions
from ..inference._parallel import Runner
from ._fit import Form, refuse_early, search
from .backends._choice import NOT_NORMAL, Settled
from .data._chunked import ChunkedRows, Reader, read_piece, survey
from .data._options import ModelOptions
from .data._preparation import survey_size
from .data._reading import Inputs, warn_of_column_y
from .data._sampling import subsample
from .misfit._fit import Passes
from .model._laplace import has_rivals
from .results._gathering import Fit
from .results._training import flag_chunks, flag_part, lazy_results
from .starts._chunked import climb_chunks, start_on_core
from .starts._modes import finish_modes, order_modes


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


def with_row_results(fit: Fit, chunks: Chunks, lazy: bool, read: Reader = read_piece) -> Fit:
    """Make the results for each row lazy or absent, also where the rows were gathered."""
    if chunks.is_repeatable and not lazy:
        return fit
    result = fit.result._replace(rows=None, is_reshuffled=not chunks.is_repeatable)
    per_row = lazy_results(result.predictor, chunks, read) if chunks.is_repeatable else None
    return fit._replace(result=result, per_row=per_row)


def fit_chunks(
    chunks: Chunks,
    surveyed: Inputs,
    form: Form,
    options: ModelOptions,
    run: RunOptions,
    runner: Runner,
    lazy: bool,
) -> Fit | None:
    """Return None if the fit wants a sampler, and the rows are few enough to gather for one."""
    rows, size = surveyed.rows, survey_size(chunks.n_columns)
    refuse_early(rows, form, options, run._replace(backend="em"))
    if len(rows.y) <= size:  # The others are masked, or weigh nothing.
        rows = rows._replace(priority=None)
    elif form.complete_survey is not None:
        rows = form.complete_survey(rows, ChunkedRows(chunks))
    if not chunks.is_repeatable:  # Rows that come in any order are no series.
        options = options._replace(serial_correlation="ignore")
    found = search(surveyed, rows, form, options, run, runner)
    judge_all = partial(flag_chunks, chunks, lazy or not chunks.is_repeatable)
    passes = Passes(ChunkedRows(chunks).total, judge_all)
    if fit := found.approximate(passes):
        return fit._replace(result=fit.result._replace(rows=None))
    data, choice = found.data, found.choice
    source = ChunkedRows(chunks, data.standardiser)
    sample = choice.posterior.on(subsample(data.rows, size))
    whole = replace(choice.posterior.on(data.rows), source=source)
    backend = found.choose_backend(whole, run.backend)
    if backend != "em" and chunks.can_be_gathered:
        return None
    modes = finish_modes(sample, choice.modes, run, runner)
    modes = order_modes(sample, modes, run, Runner())
    # Only all the rows can choose between two relations.
    rivals = modes if has_rivals(sample, modes) else modes[:1]
    tops = climb_chunks(whole, [start_on_core(sample, each, source, run) for each in rivals], run)
    settled = found.settle(backend, whole, tops, (sample, modes[0]))
    if settled.backend != "em":
        if chunks.can_be_gathered:
            return None
        settled = Settled("em", settled.modes, NOT_NORMAL.format(settled.backend))
    fit = found.finish(
        whole, settled, lambda each: judge_all(partial(flag_part, each)), passes, runner
    )
    return fit._replace(result=fit.result._replace(rows=None))
