"""One fit, through the five stages."""

from collections.abc import Callable
from typing import NamedTuple

from .._inputs._options import check_storage
from .._inputs._priors import Measure
from .._typing import Generator
from ..inference._chains import RunOptions
from ..inference._parallel import Runner, Stream, task_generator
from .backends._choice import check_approximation, choose_backend, jumps_were_enough
from .backends._running import run_backend
from .data._options import NUISANCE_NAMES, ModelOptions
from .data._preparation import Data, prepare
from .data._reading import Inputs
from .model._curve import CurveSpace
from .model._pilot import Pilot
from .results._cautions import find_cautions
from .results._gathering import Fit, gather_fit
from .starts._modes import climb_from, find_mode, finish_modes, order_modes
from .starts._passable import trust_near
from .starts._resting import search_with_rest
from .starts._selection import ROUGH_TOL, choose_model

_SEARCH_SEED = 0
_CHECKED_TOL = 1e-3  # A rough mode would pass for a posterior that is off its center.


class Form(NamedTuple):
    """What a fit needs to know about the relation: a line or a curve."""

    is_linear: bool
    centered: bool  # Whether X and y may be shifted.
    n_terms: int
    search: Callable[[Data, ModelOptions, int, Generator], tuple[Data, Pilot]]
    measures: dict[str, Measure]  # Of its parameters' priors.
    parameter_names: list[str] | None = None


def fit_regression(
    inputs: Inputs, form: Form, options: ModelOptions, run: RunOptions, runner: Runner
) -> Fit:
    # What cannot run is refused before any work, by a rough count of the parameters.
    n_columns = 0 if inputs.rows.x_err is None else inputs.rows.X.shape[1]
    size = form.n_terms + len(NUISANCE_NAMES) + n_columns * (n_columns + 3) // 2
    check_storage(*run.plan.shape, size)
    expected = choose_backend(run, inputs.rows, options, form.is_linear, size)

    # The default priors are scaled by the search, so the posterior must not hang on its luck.
    generator = task_generator(_SEARCH_SEED, Stream.SEARCH)
    data = prepare(inputs.rows, form.is_linear, form.centered, options, generator)
    data, pilot = search_with_rest(
        lambda data: form.search(data, options, run.n_init, generator), data, form.is_linear
    )
    if pilot.floor:  # A flexible shape would put a spike on the rows at rest.
        is_free = options.varying is None and run.backend != "gibbs"
        options = options._replace(
            varying=is_free or options.varying, shape=options.shape or "normal"
        )
    # The bar counts restarts for "em" and sweeps for a sampler.
    searcher = runner if expected == "em" else runner.silent()
    rough = run._replace(tol=max(run.tol, ROUGH_TOL))
    choice = choose_model(data, pilot, options, rough, generator, searcher)
    posterior, modes = choice.posterior, choice.modes
    if choice.passed:
        data = trust_near(data, pilot, choice.passed)
    asked, size = run, posterior.layout.size
    run = run._replace(
        backend=choose_backend(run, data.rows, options, form.is_linear, size, posterior)
    )
    is_checked = asked.backend == "auto" and run.backend == "em" and options.priors is not None
    on_sample, caution = None, None
    if data.sample is not data.rows:
        if is_checked:
            on_sample = (
                posterior,
                find_mode(posterior, modes[0].position, run.max_iter, _CHECKED_TOL),
            )
        posterior = posterior.on(data.rows)
        modes = finish_modes(
            posterior, modes, run if run.backend == "em" else rough, generator, searcher
        )
    elif run.backend == "em":
        modes = climb_from(posterior, [mode.position for mode in modes], run, searcher) or modes
    if isinstance(pilot.space, CurveSpace):
        modes = order_modes(posterior, modes, pilot.space.symmetries, run, searcher)
    if is_checked:
        backend, modes, caution = check_approximation(
            posterior, modes, on_sample, pilot.space, options, asked, generator
        )
        run = run._replace(backend=backend)
    is_trial = asked.backend == "auto" and run.backend == "metropolis"
    sample = run_backend(posterior, modes, pilot.space, options.priors, run, runner, is_trial)
    if is_trial and not jumps_were_enough(sample):
        run = run._replace(backend="emcee")
        run = run._replace(backend=choose_backend(run, data.rows, options, False, size))
        sample = run_backend(posterior, modes, pilot.space, options.priors, run, runner)
    fit = gather_fit(inputs, data, posterior, modes[0], sample, run)
    positions = None if run.backend == "em" else sample.positions
    cautions = find_cautions(
        data,
        pilot,
        choice._replace(modes=modes),
        positions,
        fit.result.predictor,
        form.parameter_names,
        options.has_curve_priors,
    )
    cautions += [caution] if caution else []
    return fit._replace(
        result=fit.result._replace(cautions=cautions, parameter_names=form.parameter_names)
    )
