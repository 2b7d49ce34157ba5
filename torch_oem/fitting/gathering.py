"""One pass over a record, with what it gathers for the result."""

from collections.abc import Iterator
from dataclasses import replace

from torch_oem.data.series import Rows, Trace
from torch_oem.fitting import standard_errors as errors
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import Summary, summarise, with_truth_near


class Pass:
    """A loop, with the summary that it gathers on its way, and the errors of the covariances that are named."""

    def __init__(self, loop: Loop, names: list[str]) -> None:
        self.loop, self.covariances = loop, {name: getattr(loop.model, name) for name in names}
        self.summary: Summary | None = None
        loop.with_errors = tuple(names)

    def run(self, rows: Rows) -> Iterator[tuple[Rows, Trace]]:
        model = self.loop.model
        for chunk, whole in self.loop.run(rows):
            whole = replace(whole, mean=model._states_in_range(whole.mean))
            trace = model._reported_trace(whole)
            if model._state_ranges is not None:
                chunk = with_truth_near(chunk, trace.mean, model._reported()._state_ranges)
            self.summary = summarise(self.summary, chunk, trace, whole)
            yield chunk, trace

    def errors(self) -> errors.Errors | None:
        """Return the errors of the model's present values. Those of an online pass pay for its averaging."""
        if self.summary is None or not self.covariances or (sampled := self.loop.sampled()) is None:
            return None
        cycles = self.summary.cycles / (errors.PRICE_OF_AVERAGING if self.loop.step.m_step else 1)
        return errors.from_information(sampled, self.covariances, cycles, self.summary.counts / self.summary.cycles)
