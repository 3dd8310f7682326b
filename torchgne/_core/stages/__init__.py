"""Games that unfold in time. Derivatives are taken stage by stage, and joined by recurrences."""

from .block import StageBlock, own_blocks, own_columns
from .jacobian import StageJacobian
from .model import StageFunctions, Stages
from .rows import StageRows
from .stakes import stage_stakes, state_lengths, state_offset

__all__ = [
    "StageBlock", "StageFunctions", "StageJacobian", "StageRows", "Stages", "own_blocks", "own_columns", "stage_stakes",
    "state_lengths", "state_offset",
]  # fmt: skip
