"""Splits a maximisation into groups of variables that interact, each of which can be searched on its own."""

from dataclasses import dataclass, replace

import numpy as np

from .._core import lazy_scipy
from .._core.arrays import Array
from .._core.caching import cached_property
from .._core.record.algebra import Algebra
from .._core.record.graph import SWITCHES, Form, Graph, Kind
from .._core.record.intervals import Interval
from .jets import Inputs, Jets
from .terms import Terms, ranks

# The work of a search grows about tenfold with each variable.
MOST_VARIABLES = 4
# A group with more rows or more switches than this is not searched.
MOST_CONDITIONS = 256


def components(graph: Graph, tops: Array) -> Array:
    """A label for each variable. Two have the same if a chain of the nodes `tops` ties them together."""
    readers, read = graph.links(graph.below(tops))
    links = lazy_scipy.coo_matrix((np.ones(len(read), bool), (readers, read)), (graph.size,) * 2)
    return lazy_scipy.connected_components(links, directed=False)[1][graph.inputs].astype(np.int64)


def are_small(labels: Array) -> Array:
    return np.bincount(labels)[labels] <= MOST_VARIABLES


@dataclass
class Switches:
    """Tables `(groups, most)`, padded with node 0. The level is at least k where `argument >= k - shift`.

    Attributes:
        taken: the level in the recorded call.
        slot: that of the variable of which the argument is an affine function, or -1.
    """

    node: Array
    argument: Form
    shift: Array
    taken: Array
    at_kink: Array
    slot: Array


@dataclass
class Groups:
    """Each group maximises its `objective`, subject to `rows >= 0`, or `= 0` where they are an `equality`.

    Attributes:
        graph: its `variables` are places in the flattened `members`.
        members: `(groups, width)`, the places of each group's variables in the function's input, padded with -1.
        rows: `(groups, most)`, padded with the constant 1.
    """

    graph: Graph
    members: Array
    objective: Form
    rows: Form
    equality: Array

    @staticmethod
    def of(graph: Graph, labels: Array, terms: Terms, rows: Form, equality: Array) -> "Groups":
        """Variables with a label of -1 are left out. So are the terms and the flat `rows` that lie in no one group."""
        chosen = labels >= 0
        names, group = np.unique(labels[chosen], return_inverse=True)
        labels = np.full(len(labels), -1)
        labels[chosen] = group
        slot = ranks(group)
        members = np.full((len(names), slot.max() + 1), -1)
        members[group, slot] = graph.variables[chosen]
        places = np.zeros(len(labels), np.int64)
        places[chosen] = group * members.shape[1] + slot

        # A variable that is left out must differ from every group.
        home = graph.common_label(np.where(chosen, labels, len(names)))
        home[home == len(names)] = -1
        graph = Graph(places, list(graph.layers))
        terms = terms[home[terms.node] >= 0]
        objective = Algebra(graph, np.inf).accumulate(home[terms.node], terms.node, terms.weight, np.zeros(len(names)))
        kept = home[rows.node] >= 0
        cells = home[rows.node[kept]], ranks(home[rows.node[kept]])
        shape = len(names), cells[1].max(initial=-1) + 1
        table = Form(np.zeros(shape, np.int64), np.zeros(shape), np.ones(shape))
        table[cells] = rows[kept]
        exact = np.zeros(shape, bool)
        exact[cells] = equality[kept]
        return Groups(graph, members, objective, table, exact).take(np.arange(len(names)))

    def __len__(self) -> int:
        return len(self.members)

    @property
    def width(self) -> int:
        return self.members.shape[1]

    def take(self, index: Array) -> "Groups":
        """These groups, with a graph and tables that hold no more than they need."""
        objective, rows, members = self.objective[index], self.rows[index], self.members[index]
        width, count = (members >= 0).sum(1).max(), (rows.node != 0).sum(1).max()
        graph, number = self.graph.pruned(np.concatenate([objective.node, rows.node.ravel()]))
        position = np.zeros(len(self), np.int64)
        position[index] = np.arange(len(index))
        graph.variables = position[graph.variables // self.width] * width + graph.variables % self.width
        return Groups(
            graph,
            members[:, :width],
            replace(objective, node=number[objective.node]),
            replace(rows, node=number[rows.node])[:, :count],
            self.equality[index, :count],
        )

    @cached_property
    def switches(self) -> Switches:
        graph = self.graph
        layers = list(graph.of_kind(*SWITCHES))
        home = graph.common_label(graph.variables // self.width) if layers else np.zeros(0, np.int64)
        nodes = np.concatenate([home[:0], *(np.arange(layer.first, layer.nodes.stop) for layer in layers)])
        rank = np.zeros(graph.size, np.int64)
        rank[nodes] = ranks(home[nodes])
        shape = len(self), rank[nodes].max(initial=-1) + 1
        node = np.zeros(shape, np.int64)
        argument = Form(node.copy(), np.zeros(shape), np.zeros(shape))
        found = Switches(node, argument, np.zeros(shape), np.zeros(shape), np.zeros(shape, bool), node - 1)
        for layer in layers:
            places, source = (home[layer.nodes], rank[layer.nodes]), layer.args[0].node
            found.node[places] = np.arange(layer.first, layer.nodes.stop)
            found.argument[places] = layer.args[0]
            found.shift[places] = layer.kind is Kind.STEP
            found.taken[places] = layer.parameter
            found.at_kink[places] = layer.at_kink
            slots = graph.variables[np.minimum(source, len(graph.variables)) - 1] % self.width
            found.slot[places] = np.where(source < graph.inputs.stop, slots, -1)
        return found

    @cached_property
    def has_curved_conditions(self) -> bool:
        """Whether a row or a threshold is not linear."""
        nodes = np.concatenate([self.rows.node.ravel(), self.switches.argument.node.ravel()])
        return bool(len(nodes) and (self.graph.degrees()[nodes] > 1).any())

    @cached_property
    def _switch_places(self) -> Array:
        places = np.zeros(self.graph.size, np.int64)
        places[self.switches.node.ravel()] = np.arange(self.switches.node.size)
        return places

    def evaluate(self, group: Array, box: Interval, levels: Interval, order: int) -> "Enclosures":
        """On boxes `(m, width)` of the given groups, with their switches held within `levels` `(m, most)`."""
        lane = ranks(group)
        lanes = lane.max() + 1

        def by_lane(table: Array) -> Array:
            padded = np.zeros((len(self), table.shape[1], lanes))
            padded[group, :, lane] = table
            return padded.reshape(-1, lanes)

        variables = self.graph.variables
        inputs = Inputs(Interval(by_lane(box.lo), by_lane(box.hi))[variables], variables % self.width, self.width)
        if levels.lo.size:
            inputs.levels = Interval(by_lane(levels.lo), by_lane(levels.hi))
            inputs.places = self._switch_places
        return Enclosures(Jets(self.graph, inputs, order), lane)


@dataclass
class Enclosures:
    """Those on m boxes. Forms have shape `(m, count)`."""

    jets: Jets
    lane: Array

    def __getitem__(self, index: Array | slice) -> "Enclosures":
        return Enclosures(self.jets, self.lane[index])

    def values(self, form: Form) -> Interval:
        return self.jets.data[0, form.node, self.lane[:, None]].scaled(form.scale).shifted(form.offset)

    def derivatives(self, form: Form) -> Interval:
        """`(channels - 1, m, count)`."""
        return self.jets.data[1:, form.node, self.lane[:, None]].scaled(form.scale)

    def levels(self, nodes: Array) -> Interval:
        return self.jets.data[0, nodes, self.lane[:, None]]

    def is_undefined(self, form: Form) -> Array:
        return self.jets.nowhere[form.node, self.lane[:, None]].any(1)
