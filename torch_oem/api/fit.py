"""`fit`: it checks the arguments, and joins a source of rows, an estimation and a run folder."""

import contextlib
from collections.abc import Callable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader

from torch_oem._autocast import without_autocast
from torch_oem._names import for_caller, option
from torch_oem.api.arguments import refuse_beside_loader, with_checked_arguments, with_fitted_defaults
from torch_oem.api.fitted_model import PendingEnding, attach_labels
from torch_oem.api.job import FitJob
from torch_oem.api.result import Result
from torch_oem.covariances import Covariance
from torch_oem.covariances.scaled import fixed_covariance
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.online import Estimation, Plan
from torch_oem.fitting.options import FitOptions, outlier_threshold
from torch_oem.inputs import Source
from torch_oem.model import StateSpaceModel, require_model
from torch_oem.output.progress import ProgressBar
from torch_oem.storage import checkpoint, identity
from torch_oem.storage.lock import locked


class WithoutStates(NamedTuple):
    """Wraps the observations of a caller that will not read `Result.states`, so that `fit` need not keep them."""

    observations: Any


@with_checked_arguments
@without_autocast
def fit(
    model: StateSpaceModel,
    observations: Any,
    *,
    estimate: str = "QR",
    method: str = "auto",
    filter: Any = "auto",
    e_step: Any = "auto",
    members: int | None = None,
    lag: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    track: bool = False,
    bias: bool = False,
    autocorrelated: str | None = None,
    offsets: bool = False,
    outliers: float | bool | None = None,
    id: str | None = None,
    angles: Mapping[Any, Any] | Literal[False] | None = None,
    sd: Any = None,
    grid: Any = None,
    step: str | float | timedelta | None = None,
    dt: Any = None,
    inputs: Any = None,
    start: str = "auto",
    truth: Any = None,
    true_Q: Any = None,
    optimizer: torch.optim.Optimizer | str | None = None,
    scheduler: torch.optim.lr_scheduler.LRScheduler | None = None,
    clip: float | None = None,
    epochs: int | None = None,
    loss: str = "e-step",
    validation: Any = None,
    engine: str = "auto",
    compile: bool = False,
    distributed: bool = False,
    out: str | Path | None = None,
    resume: bool = False,
    callback: Callable[[Event], None] | None = None,
    progress: bool = True,
) -> Result:
    """Estimate the model-error covariance Q and the observation-error covariance R from observations.

    The model that you pass keeps its Q and R: the fitted one is `result.model`. Only parameters that an `optimizer`
    trains change in place. In the shapes below, n is the number of state variables and p that of observed columns.

    Args:
        model: the state-space model. Its Q and R are the first guesses of what is estimated, and the fixed values of
            what is not. A covariance that was built without a value gets its first guess from the data.
        observations: one record, or several that share Q and R. A record is a tensor or array of shape
            (rows, *runs, p) with NaN for missing values, a dataframe, an xarray object, a `Record` from
            `torch_oem.io`, or a stream: any iterable of rows or of tables. Ctrl-C ends a stream, and `fit` then returns
            the result of the rows so far. Several records are a list or dict of tables, or a long table with `id`.
            A `DataLoader` yields batches of separate trajectories, each of shape (trajectories, rows, p).
        estimate: which covariances to estimate: "QR", "Q" or "R". With "none", the filter runs with the model as it is.
        method: "online" makes one pass over the rows, in constant memory. "auto" keeps the rows and then improves on
            that pass: it finds the exact maximum likelihood of a linear model, and makes further passes with a
            nonlinear one until the estimates change by much less than their standard errors. "batch" is classic EM,
            which smooths the whole record at every iteration.
        filter: "kalman" (exact, for linear models), "sqrt" (an ensemble square-root filter), "enkf" (the stochastic
            ensemble Kalman filter), "local" (localized, for large states on a grid), one of the particle filters
            "vmpf" and "bootstrap", or a function that builds a `Filter` from the model. "auto" chooses among "kalman",
            "sqrt" and "local" by the model's linearity and size. With `estimate="none"`, a fitted model keeps the
            `filter`, `members` and `outliers` of its fit unless you give others.
        e_step: how the errors of each cycle are inferred. "lagged" smooths over a window of later rows. "importance",
            "importance-integrated" and "one-step" are the published estimators (Cocucci et al., 2021): they use the
            published M-step, and report the last iterate of one pass. "auto" is "lagged", or "importance" for a
            particle filter. A function that builds an `EStep` from the filter is accepted too.
        members: the size of the ensemble, at least 2. The default is 50 for fewer than 40 variables, and depends on n
            and the filter for more. The Kalman filter takes none.
        lag: the number of later rows that the lagged E-step uses for each cycle. By default it adapts to how quickly
            the filter forgets.
        iterations: the largest number of iterations of `method="batch"`. By default it runs until it converges.
        seed: the seed of every random draw. The global generators of torch and NumPy are not used.
        track: whether to follow a Q and R that change in time, instead of averaging over the record. The result then
            has their values at the last row and no standard errors, and `result.history` has their course.
        bias: whether to estimate a constant model error in each variable, per step. It needs Q to be estimated, and is
            returned as `result.model.bias`.
        autocorrelated: "Q", "R" or "QR", to model that error as autocorrelated from one step to the next. Its
            coefficient is estimated, and returned in `result.autocorrelation`.
        offsets: whether to estimate a constant error of each observed column, returned as `result.offsets`.
        outliers: the number of standard deviations from its forecast beyond which a value is treated as missing; True
            means 4. By default only a lone gross value, far outside the rest of its column, is left out. False keeps
            every value. `result.outliers` lists those that were left out.
        id: the name of the column that says which record each row belongs to, in a long table of several records.
            "none" treats all rows as one record.
        angles: the period of each column that wraps around, by name or position, such as `{"heading": 360}`. By default
            a column that clearly wraps at 360, 2π or 24 is detected. False turns that detection off.
        sd: the standard deviation that the instrument reports with each value: a dict from value columns to the columns
            that hold theirs, such as `{"x": "accuracy"}`, or an array shaped like the observations. The error variance
            of a value is then R times the square of its standard deviation.
        grid: the grid for a table of scattered reports, if the model has none: a `Grid`, or anything that `Grid.of`
            takes. The table has a time, a column for each axis and each field, and optionally an `instrument` column.
        step: the length of time that one step of the dynamics and Q refer to, if the observations have times: text such
            as "15min" or "1d", a timedelta, or a number for numeric times. The default is `model.step`, or else the
            usual interval between the values.
        dt: the time from the previous row to each row, in steps, of shape (rows,) or (rows, *runs). By default it
            follows from the times, and is 1 without any.
        inputs: further arguments of the dynamics or the observation operator: a dict or a table of series by argument
            name, each with one entry per row. Like `dt` and `truth`, a series with an index is matched to the
            observations by that index. By default they are the table's columns of the same names.
        start: where a fitted model starts. "auto" continues from its last analysis if the rows' times follow the record
            that it was fitted to, and otherwise starts from the prior. "last" always continues, also for rows without
            times. "prior" never does.
        truth: the true states of a twin experiment, of shape (rows, *runs, n), for `result.rmse` and the report.
        true_Q: the true Q of a twin experiment, for `result.Q_error`: a number, variances, a matrix or a `Covariance`.
            The summary and the report show it beside the estimate. Give the whole true model to see its R there too.
        optimizer: a torch optimizer over parameters of the model, which are then trained while Q and R are estimated.
            They change in place, and end as the average of their last iterates. "auto" trains those that require
            gradients with settings of its own, and finds their exact maximum likelihood in a small linear model.
        scheduler: a learning-rate scheduler of that optimizer, which is stepped after each epoch.
        clip: the norm to which the gradient is clipped in training.
        epochs: the number of training passes over the record or the loader. By default `fit` chooses it.
        loss: what training minimizes. "e-step" is EM's expected loss, which needs no gradient through the filter.
            "likelihood" is the negative log-likelihood, differentiated through the filter over short windows.
        validation: held-out observations, a `DataLoader` of them, or a function from the model to a score in which
            higher is better. Training stops when the score no longer improves, and keeps the best epoch.
        engine: what runs the cycles: "numba" (compiled kernels on the CPU), "graph" (CUDA graphs) or "eager" (plain
            torch, which supports everything). "auto" takes the fastest that supports the fit.
        compile: whether the graph engine fuses its step with `torch.compile`. Each new lag takes time to compile.
        distributed: whether to share the work among the processes of torchrun. All of them must make this same call,
            and only the first writes to `out`.
        out: a run folder, which receives `result.json`, the tables, `report.png`, `model.pt`, the checkpoint and
            TensorBoard's log. The files of an earlier fit in it are moved to `previous-1`, `previous-2` and so on.
        resume: whether to continue from the checkpoint in `out`. Rows that the checkpoint covers are checked and
            skipped. The model and the options must be the same, except `iterations`, `engine` and `compile`. Without a
            checkpoint, the fit starts at the first row.
        callback: a function that is called with an event after each chunk of rows or each iteration. The event has the
            name of the `stage`, the `cycles` so far, and either the chunk's `rows` and `trace` or the iteration's
            `log_likelihood`.
        progress: whether to show a progress bar on standard error, for each stage that takes over two seconds.

    Returns:
        The estimates, with their standard errors, the warnings and the states. Print it for a summary.

    Raises:
        ValueError: if the observations do not suit the model, an option would be ignored, or the checkpoint belongs to
            another fit.
        FilterError: if a cycle fails, as when the model blows up. The checkpoint keeps the cycles before it.
    """
    require_model(model)
    if resume and out is None:
        raise ValueError(f"{option('resume')} needs the run folder that holds the checkpoint. Give {option('out')}")
    if estimate == "none" and optimizer is None:
        filter, members, outliers = with_fitted_defaults(model, filter, members, outliers)
    outliers = _as_python(outliers)
    options = _fit_options(
        estimate=estimate,
        method=method,
        filter=filter,
        e_step=e_step,
        members=members,
        lag=lag,
        seed=seed,
        track=track,
        bias=bias,
        outliers=outlier_threshold(outliers),
        iterations=iterations,
        engine=engine,
        compile=compile,
        autocorrelated=autocorrelated,
        offsets=offsets,
    )
    keeps_states = not isinstance(observations, WithoutStates)
    if not keeps_states:
        observations = observations.observations
    loader = observations if isinstance(observations, DataLoader) else None
    is_trained = optimizer is not None or loader is not None
    if optimizer is None:
        _refuse_ignored(
            options,
            scheduler=scheduler,
            clip=clip,
            epochs=epochs if loader is None else None,
            loss=None if loss == "e-step" else loss,
            validation=validation,
        )
    if (is_trained or distributed) and options.enlarges(model):
        training = for_caller("training, a DataLoader", "training (--learn)")
        raise ValueError(f"autocorrelated errors and offsets work with neither {training} nor several processes")

    if loader is not None:
        from torch_oem.learning.batches import first_trajectories

        refuse_beside_loader(dt=dt, inputs=inputs, truth=truth)
        first = first_trajectories(model, loader)  # they give the first guesses, the states and the standard errors
        observations, dt, inputs = first.y, first.dt, first.inputs or None
    if loader is not None or (is_trained and model.prior_mean.requires_grad):
        if start == "last":
            raise ValueError(f"{option('start', 'last')} works with neither a DataLoader nor a prior that is learned")
        start = "prior"
    # Short records may share a run, one after another, unless some part needs each as a run of its own.
    has_users_parts = callable(filter) or callable(e_step)
    uses_ensemble_smoother = method == "batch" and e_step == "one-step"
    joins_records = not (has_users_parts or is_trained or uses_ensemble_smoother)
    is_live = callback is not None or distributed
    reading = {"id": id, "angles": angles, "sd": sd, "grid": grid, "step": _as_python(step), "start": start}
    source = Source(model, observations, dt, inputs, truth, **reading, is_live=is_live, joins_records=joins_records)

    plan, learned = Plan(options), dict[str, torch.Tensor]()
    if is_trained:
        from torch_oem.api.learning import Learning

        is_stream = not source.is_whole
        learning = Learning(optimizer, scheduler, clip, epochs, loss, validation, loader, is_stream, distributed)
        plan, learned = learning.plan(options, model)
    writes = True
    if distributed:
        from torch_oem.distributed import is_first, spreading

        writes = is_first()
        if not is_trained:
            plan = plan._replace(build_loop=spreading(plan.build_loop))

    true_noise = _true_noise(true_Q, source.model)
    description = identity.describe(model, options, learned.values(), true_noise.get("Q"))
    description["angles"] = source.angles.description
    has_known_length = getattr(observations, "shape", None) and not resume and dt is None
    bar = ProgressBar({"online": len(observations) if has_known_length else None, "batch": iterations})
    listeners = [callback] if callback else []
    if progress and writes:
        listeners.append(bar)
    job = FitJob(
        Estimation(source.model, plan),
        source,
        description,
        Path(out) if out and writes else None,
        listeners,
        keeps_states=keeps_states and (source.is_whole or options.resolved_method != "online"),
        screens=bool(options.names or model._ending) and outliers is None and loader is None,
        dynamics_change=bool(learned or bias or autocorrelated or model._autoregressions()),
        may_end_early=not (source.is_whole or distributed),
    )
    with locked(job.out), contextlib.closing(bar):
        if resume and out:
            job.resume(checkpoint.load(Path(out), model.prior_mean.device))
        with job.finished():
            result = _result_of(job, model, options.resolved_method, outliers, learned, true_noise)
            if job.folder:
                job.folder.finish(result)
    return result


def _fit_options(**given: Any) -> FitOptions:
    return FitOptions(**{name: _as_python(value) for name, value in given.items()})


def _as_python(value: Any) -> Any:
    """Turn a NumPy or torch scalar into a Python one, since a checkpoint can hold no other. Leave the rest as it is."""
    is_scalar = isinstance(value, np.generic | np.ndarray | torch.Tensor) and not value.ndim
    return value.item() if is_scalar and not isinstance(value, np.timedelta64) else value


def _refuse_ignored(options: FitOptions, **of_training: Any) -> None:
    """Refuse the options that would have no effect on a fit without an optimizer. None stands for a default."""
    for name, value in of_training.items():
        if value is not None:
            raise ValueError(
                f"{option(name)} would be ignored: scheduler, clip, epochs, loss and validation belong to learning, "
                f"which needs an {option('optimizer')}"
            )
    if not options.names and (options.lag is not None or options.e_step != "auto"):
        name = "e_step" if options.lag is None else "lag"
        raise ValueError(f"{option(name)} would be ignored, since nothing is estimated. Leave it out")


def _true_noise(true_Q: Any, model: StateSpaceModel) -> dict[str, Covariance]:
    """Return the true "Q" and "R", as far as they were given."""
    given = {"Q": true_Q.Q, "R": true_Q.R} if isinstance(true_Q, StateSpaceModel) else {"Q": true_Q}
    known = {name: value for name, value in given.items() if value is not None}
    return {name: fixed_covariance(value, getattr(model, name).size, f"true_{name}") for name, value in known.items()}


def _result_of(
    job: FitJob,
    given: StateSpaceModel,
    method: str,
    outliers: float | bool | None,
    learned: dict[str, torch.Tensor],
    true_noise: dict[str, Covariance],
) -> Result:
    estimate = job.intake.with_gross_values(job.estimation.estimate)
    attach_labels(estimate.model, job.labels, job.source)
    warnings = job.intake.all_warnings(job.labels)
    if job.was_interrupted:
        warnings.insert(0, "The fit was interrupted, so this result covers only the rows read so far.")
    return Result(
        method=method,
        seconds=job.seconds,
        resumed_from=job.resumed_from,
        parameters={name: parameter.detach().clone() for name, parameter in learned.items()},
        _estimate=estimate,
        _labels=job.labels,
        _ending=PendingEnding(given, outliers, job.estimation.first_row, job.records, job.intake.screen.is_active),
        _states=job.states,
        _rows=job.rows,
        _job_warnings=warnings,
        _true_noise=true_noise,
        _was_interrupted=job.was_interrupted,
    )
