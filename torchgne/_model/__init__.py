"""Games that are written, and read, by name."""

from .model import Model
from .result import ModelResult

__all__ = ["Model", "ModelResult"]
