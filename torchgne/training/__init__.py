"""The one driver that owns budgets, stopping and statuses, and the result it returns."""

from ._solution import Solution, Status
from ._trainer import Trainer

__all__ = ["Solution", "Status", "Trainer"]
