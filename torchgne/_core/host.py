"""Branches on tensors' values. On the CPU they are free. On any other device each makes the host wait."""

import torch
from torch import Tensor


def any_of_each(*masks: Tensor) -> list[bool]:
    """Whether each mask has a true entry, at the cost of one wait."""
    if masks[0].is_cpu:
        return [bool(mask.any()) for mask in masks]
    return torch.stack([mask.any() for mask in masks]).tolist()


def might_any(mask: Tensor) -> bool:
    """`mask.any()` where that is free, else true. It guards cheap work that does nothing where the mask is false."""
    return not mask.is_cpu or bool(mask.any())


def surely_all(mask: Tensor) -> bool:
    """`mask.all()` where that is free, else false. It guards a short cut to the same result."""
    return mask.is_cpu and bool(mask.all())
