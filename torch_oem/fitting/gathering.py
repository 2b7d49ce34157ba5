"""One pass over a record, with what it gathers for the result."""

from collections.abc import Iterator
from dataclasses import replace

from torch_oem.data.series import Rows, Trace
from torch_oem.e_steps.lag import next_milestone
from torch_oem.fitting import standard_errors as errors
from torch_oem.passes import information
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import Summary, summarise, with_truth_near


class Pass:
    """A loop, with the summary that it gathers on its way, and the information on the covariances that are named."""

    def __init__(self, loop: Loop, names: list[str]) -> None:
        self.loop, self.covariances = loop, {name: getattr(loop.model, name) for name in names}
        self.summary: Summary | None = None
        self.information: information.Information | None = None

    def run(self, rows: Rows) -> Iterator[tuple[Rows, Trace]]:
        model = self.loop.model
        for chunk, whole in self.loop.run(rows):
            whole = replace(whole, mean=model._states_in_range(whole.mean))
            trace = model._reported_trace(whole)
            if model._state_ranges is not None:
                chunk = with_truth_near(chunk, trace.mean, model._reported()._state_ranges)
            self.summary = summarise(self.summary, chunk, trace, whole)
            cycles, sampled = self.summary.cycles, self.information.cycles if self.information else 60
            if cycles == next_milestone(cycles - 1) and cycles > 1.3 * sampled:
                self.information = self._sampled(is_last=False)
            yield chunk, trace

    def errors(self) -> errors.Errors | None:
        """Return the errors of the model's present values. Those of an online pass pay for its averaging."""
        if self.summary is None or (sampled := self._sampled()) is None:
            return None
        cycles = self.summary.cycles / (errors.PRICE_OF_AVERAGING if self.loop.step.m_step else 1)
        return errors.from_information(sampled, self.covariances, cycles, self.summary.counts / self.summary.cycles)

    def _sampled(self, is_last: bool = True) -> information.Information | None:
        recent = self.loop.recent() if self.covariances else None
        return information.sample(
            self.information, recent, self.covariances, 2 if self.loop.step.m_step else 1, is_last
        )
