"""One pass over a record, with the summary and the standard errors that it gives the result."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torch_oem.data.series import Rows, Trace
from torch_oem.fitting import standard_errors
from torch_oem.optim.information import Information, sample
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import Summary, summarise, with_truth_near


class Pass:
    """Runs a loop and summarises its chunks. It also samples the information for the named covariances' errors."""

    def __init__(self, loop: Loop, names: list[str]) -> None:
        self.loop, self.covariances = loop, {name: getattr(loop.model, name) for name in names}
        self.summary: Summary | None = None
        loop.with_errors = tuple(names)

    def run(self, rows: Rows) -> Iterator[tuple[Rows, Trace]]:
        """Advance over the rows, and yield each chunk with its trace in the variables of the user's model."""
        model = self.loop.model
        for chunk, whole in self.loop.run(rows):
            whole = replace(whole, mean=model._states_in_range(whole.mean))
            trace = model._reported_trace(whole)
            if model._state_ranges is not None:
                chunk = with_truth_near(chunk, trace.mean, model._reported()._state_ranges)
            with self.loop.engine.threads(self.loop.carry, chunk):
                self.summary = summarise(self.summary, chunk, trace, whole)
            yield chunk, trace
            del whole, trace  # before the next is made

    def errors(self) -> standard_errors.Errors | None:
        """Return the standard errors of the model's present Q and R, or None if no information was sampled."""
        summary = self.summary
        if summary is None or not self.covariances:
            return None
        information = self.loop.sampled()
        if information is None:
            return None
        observed, estimates = summary.counts / summary.cycles, self.loop.carry.estimates
        if not (self.loop.step.m_step and estimates):
            return standard_errors.from_information(information, self.covariances, summary.cycles, observed)
        if self._is_steady(summary):
            information = standard_errors.coupled_as(information, self._latest_sample(information))
        lifts = {name: moving["lift"] for name, moving in estimates.noise.items() if "lift" in moving}
        cycles = summary.cycles / standard_errors.PRICE_OF_AVERAGING
        return standard_errors.from_information(information, self.covariances, cycles, observed, lifts)

    def _is_steady(self, summary: Summary) -> bool:
        """Return whether all cycles have one linear model, so that a single sample gives the exact information."""
        rows = summary.last_given
        if rows is None or rows.inputs or summary.missing or not self.loop.model.is_linear:
            return False
        return rows.dt is None or bool((rows.dt == rows.dt[-1]).all())

    def _latest_sample(self, information: Information) -> Tensor:
        """Return the last term of the information's sum, up to a factor."""
        before = self.loop.information
        if before is None:
            return information.total
        if before is not information and before.sharing == information.sharing:
            return information.total - before.total
        return (sample(None, self.loop.recent(), self.covariances, 1) or information).total
