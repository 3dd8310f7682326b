"""A leader who decides first, and followers who then play their game."""

from .stackelberg import StackelbergSolution, stackelberg

__all__ = ["StackelbergSolution", "stackelberg"]
