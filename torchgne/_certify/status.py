"""Why a run ended."""

import enum


class Status(str, enum.Enum):
    """Why a run ended. Members equal their strings.

    They are `CONVERGED`, `LOCAL`, `STALLED`, `INFEASIBLE`, `UNBOUNDED`, `NON_FINITE`, `OUT_OF_STEPS`, `OUT_OF_TIME`
    and `INTERRUPTED`.
    """

    CONVERGED = "converged"
    OUT_OF_STEPS = "out of steps"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    NON_FINITE = "non-finite"
    UNBOUNDED = "unbounded"
    LOCAL = "local"
    INTERRUPTED = "interrupted"
    OUT_OF_TIME = "out of time"

    def __str__(self) -> str:
        return self.value


# Saved files hold these codes, so new statuses go last.
CODES = {status: code for code, status in enumerate(Status)}
