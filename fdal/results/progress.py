"""What a run prints, and what it sends to the logger "fdal"."""

import logging
import sys
from typing import Any

from fdal.results.final_report import final_report
from fdal.runtime.parallel import Comm
from fdal.solvers.events import Step

_HEADER = "    nodes  step      rho         R  violation       mass  Newton  linear   time/s  method"

_logger = logging.getLogger("fdal")
_logger.addHandler(logging.NullHandler())  # Or `logging` would print each warning a second time.


class Display:
    """Prints and logs on rank 0. Unless `verbose`, it prints warnings only, but it logs everything."""

    def __init__(self, comm: Comm, verbose: bool) -> None:
        self._is_root, self._verbose = comm.rank == 0, verbose
        self._started = False

    def say(self, line: str) -> None:
        if self._is_root and self._verbose:
            print(line, flush=True)

    def note(self, text: str) -> None:
        self._log(logging.INFO, text)
        self.say(f"note: {text}")

    def warn(self, text: str) -> None:
        self._log(logging.WARNING, text)
        if self._is_root:
            print(f"fdal: warning: {text}", file=sys.stderr, flush=True)

    def step(self, step: Step) -> None:
        self._log(logging.DEBUG, str(step))
        if not self._started:
            self.say(_HEADER)
            self._started = True
        self.say(
            f"{step.nodes:9d}  {step.outer:4d}  {step.rho:7.1e}  {step.residual:8.2e}  {step.violation:9.2e}  "
            f"{step.mass:9.6g}  {step.newton_iterations:6d}  {step.linear_iterations:6d}  {step.seconds:7.2f}  "
            f"{step.method}"
        )

    def close(self, summary: dict[str, Any]) -> None:
        self.say("\n".join(final_report(summary)))
        for warning in summary["warnings"]:
            self.warn(warning)

    def _log(self, level: int, text: str) -> None:
        if self._is_root:
            _logger.log(level, "%s", text)
