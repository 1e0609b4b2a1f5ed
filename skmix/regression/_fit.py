"""One fit, through the five stages."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._inputs._options import check_storage
from .._inputs._priors import Measure
from .._typing import Generator
from ..inference._chains import RunOptions
from ..inference._parallel import Runner, Stream, task_generator
from .backends._choice import choose_backend, has_near_bound, run_backend
from .data._options import NUISANCE_NAMES, ModelOptions
from .data._preparation import Data, prepare
from .data._reading import Inputs
from .model._pilot import Pilot
from .model._posterior import Posterior
from .results._cautions import find_cautions
from .results._gathering import Fit, gather_fit
from .starts._modes import find_modes

_SAMPLER_TOL = 0.05  # A sampler needs only rough modes.


class Form(NamedTuple):
    """What a fit needs to know about the relation: a line or a curve."""

    is_linear: bool
    centered: bool  # Whether X and y may be shifted.
    n_terms: int
    search: Callable[[Data, int, Generator, Runner], Pilot]
    measures: dict[str, Measure]  # Of its parameters' priors.
    parameter_names: list[str] | None = None


def fit_regression(
    inputs: Inputs, form: Form, options: ModelOptions, run: RunOptions, runner: Runner
) -> Fit:
    # What cannot run is refused before any work, by a rough count of the parameters.
    n_columns = 0 if inputs.rows.x_err is None else inputs.rows.X.shape[1]
    size = form.n_terms + len(NUISANCE_NAMES) + n_columns * (n_columns + 3) // 2
    check_storage(*run.plan.shape, size)
    choose_backend(run, inputs.rows, options, form.is_linear, size)

    generator = task_generator(run.seed, Stream.SEARCH)
    data = prepare(inputs.rows, form.is_linear, form.centered, options, generator)
    pilot = form.search(data, run.n_init, generator, runner)
    posterior = Posterior.build(data, pilot, options)
    layout = posterior.layout
    backend = choose_backend(
        run, data.rows, options, form.is_linear, layout.size, has_near_bound(layout)
    )
    is_sampled = backend != "em"
    run = run._replace(backend=backend, tol=max(run.tol, _SAMPLER_TOL * is_sampled))
    # The bar counts restarts for "em" and sweeps for a sampler.
    searcher = runner.silent() if is_sampled else runner
    modes = find_modes(posterior, data.sample, pilot.lines, run, generator, searcher)
    widen = partial(pilot.space.widen, given=options.priors)
    sample = run_backend(posterior, modes, widen, run, runner)
    positions = sample.positions if is_sampled else None
    cautions = find_cautions(posterior.on(data.sample), pilot, modes, positions)
    return gather_fit(inputs, data, posterior, modes[0], sample, cautions, run, generator)
