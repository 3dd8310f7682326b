"""Base classes for games, ready-made games, and a catalogue of named ones."""

from ._aggregative import AggregativeGame
from ._base import PseudoGame
from ._catalogue import CatalogueEntry, catalogue, load
from ._dynamic import DynamicGame
from ._economies.exchange import ExchangeEconomy
from ._economies.fisher import FisherMarket
from ._functional import FunctionalGame
from ._linear_quadratic import LinearQuadratic
from ._markets import Charging, Cournot, RiverBasin
from ._module import ModuleGame
from ._network import NetworkGame
from ._normal_form import NormalForm
from ._paper import Bilinear, NormMinimization
from ._traffic.wardrop import Wardrop
from ._trees.builder import InformationSet
from ._trees.nodes import Chance, Decision
from ._trees.policy import Policy
from ._trees.sequence_form import SequenceForm
from ._variational import VariationalInequality

__all__ = [
    "AggregativeGame",
    "Bilinear",
    "CatalogueEntry",
    "Chance",
    "Charging",
    "Cournot",
    "Decision",
    "DynamicGame",
    "ExchangeEconomy",
    "FisherMarket",
    "FunctionalGame",
    "InformationSet",
    "LinearQuadratic",
    "ModuleGame",
    "NetworkGame",
    "NormMinimization",
    "NormalForm",
    "Policy",
    "PseudoGame",
    "RiverBasin",
    "SequenceForm",
    "VariationalInequality",
    "Wardrop",
    "catalogue",
    "load",
]
