"""A log to tune or calibrate on."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from propensity.evaluation.log_file import LogFile, inapplicable
from propensity.evaluation.log_reader import LogReader, Stretch
from propensity.evaluation.options import EvaluationOptions
from propensity.evaluation.outcomes import Outcomes
from propensity.evaluation.rows import Rows
from propensity.model.limits import Limits
from propensity.model.spec import MAX_MAGNITUDE
from propensity.planning.options import FitOptions
from propensity.tables.source import Notice, Source

OPEN_WINDOWS = "A decision enters the service's own log once its reward window has closed."


class PastLog:
    """Reads the files afresh after each `open`. `notices` and `outages` are the service's."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: FitOptions,
        scratch: Path,
        limits: Limits,
        *,
        outcomes: Sequence[Source] = (),
        notices: Sequence[Notice] = (),
        outages: Sequence[Stretch] = (),
    ) -> None:
        if options.combine is not None and not outcomes:
            raise inapplicable("combine", "there is no table of outcomes")
        self.options = EvaluationOptions(**options.model_dump(include=set(FitOptions.model_fields)))
        self.scratch = scratch
        self._sources, self._outcomes, self._limits = sources, outcomes, limits
        self._notices, self._outages = notices, outages

    def open(self, needs: Callable[[LogFile], object]) -> tuple[LogReader, Iterator[Rows]]:
        """Numbers whose fourth power could overflow make a row bad."""
        log = LogReader(
            self._sources,
            self.options,
            scratch=self.scratch,
            limits=self._limits,
            largest=MAX_MAGNITUDE,
            outages=self._outages,
        )
        log.findings.note(*self._notices)
        outcomes = None
        if self._outcomes:
            outcomes = Outcomes(self._outcomes, self.options, log.reader, log.findings)
        return log, log.rows(needs, outcomes)
