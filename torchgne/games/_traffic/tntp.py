"""Reads the TNTP files of the Transportation Networks for Research project."""

import collections
import difflib
import math
import os
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from .._text import NUMBER, TextFile
from .tntp_columns import NEEDED, columns

# The most nodes or links that a header may claim, and the most flows: zones times links, or times zones.
_MOST_NODES, _MOST_FLOWS = 10**7, 2**24
# The share by which the trips may miss their stated total, which is often rounded.
_TOTAL_ROUNDING = 1e-4
# A node's number must fit in a float64.
_LARGEST_NUMBER = 2**53 - 1
# The columns that an argument of `Wardrop` of the same name replaces.
_LINK_DATA = ("free_flow_time", "capacity", "b", "power")
_NAMES = (
    "NUMBER OF ZONES", "NUMBER OF NODES", "NUMBER OF LINKS", "FIRST THRU NODE", "TOLL FACTOR", "DISTANCE FACTOR",
    "TOTAL OD FLOW",
)  # fmt: skip
# An unknown tag that is this much like a missing one is taken for a slip.
_ALIKE = 0.88
_TAG = re.compile(r"<([^<>]*)>(.*)")


class _File(TextFile):
    """`tags` and `lines` hold the metadata and the data, with their line numbers and without comments.

    `comments` are those before the data, among which the columns' headings may be.
    """

    def __init__(self, path: str | os.PathLike[str], argument: str) -> None:
        super().__init__(path, argument)
        self.tags: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.comments: list[str] = []
        self.last = 1
        for number, whole in enumerate(self.text.split("\n"), 1):
            line, _, comment = map(str.strip, whole.partition("~"))
            # <ORIGINAL HEADER> gives the columns of the file that this one was converted from.
            if comment and not line and not self.lines:
                self.comments.append(comment)
            self.last = number if whole.strip() else self.last
            if tag := _TAG.fullmatch(line):
                name = " ".join(tag[1].upper().split())
                if self.tags.setdefault(name, (number, tag[2].strip()))[1] != tag[2].strip():
                    raise self.error(number, f"<{name[:40]}> differs from that in line {self.tags[name][0]}")
            elif line.strip("; \t"):
                self.lines.append((number, line))
        for name in self.tags.keys() - _NAMES:
            for meant in difflib.get_close_matches(name[:40], _NAMES - self.tags.keys(), 1, _ALIKE):
                raise self.error(self.tags[name][0], f"<{name[:40]}> is unknown, and <{meant}> is missing")

    def number(self, line: int, text: str, name: str) -> float:
        if not NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            hint = " Write a decimal point, and no thousands separator." if "," in text else ""
            raise self.error(line, f"{name} must be a finite number, got {text[:40]!r}.{hint}")
        return float(text)

    def count(self, line: int, text: str, name: str, least: int = 1) -> int:
        value = self.number(line, text, name)
        if not (least <= value <= _LARGEST_NUMBER and value.is_integer()):
            raise self.error(line, f"{name} must be a whole number from {least} to 2^53, got {text[:40]}")
        return int(value)

    def size(self, name: str, least: int = 1) -> int:
        if name not in self.tags:
            raise self.error(self.lines[0][0] if self.lines else self.last, f"<{name}> is missing before the data")
        return self.count(*self.tags[name], f"<{name}>", least)

    def wrong(self, name: str, problem: str) -> ValueError:
        return self.error(self.tags[name][0], f"<{name}> {problem}")

    def factor(self, name: str, given: float | None) -> float:
        return given if given is not None else self.number(*self.tags[name], f"<{name}>") if name in self.tags else 0


def read(
    net_path: str | os.PathLike[str], trips_path: str | os.PathLike[str], toll_factor: float | None,
    distance_factor: float | None, replaced: Collection[str],
) -> tuple[dict[str, Any], list[int]]:  # fmt: skip
    """The arguments of `Wardrop`, but for the link data that is `replaced`; and the files' number of each zone."""
    net = _File(net_path, "net_path")
    nodes, links, most_zones = _sizes(net)
    first_thru_node = net.size("FIRST THRU NODE", 0) if "FIRST THRU NODE" in net.tags else 1
    kept = [name for name in _LINK_DATA if name not in replaced]
    table = _links(net, nodes, links, kept)
    ends = np.stack([table["init_node"], table["term_node"]]).astype(np.int64)
    largest = max(nodes, int(ends.max()))
    if first_thru_node > largest + 1:
        raise net.wrong("FIRST THRU NODE", f"is {first_thru_node:,}, but no node's number is above {largest:,}")
    # Only a network whose numbers have gaps may have other zones than its first nodes.
    candidates = set(ends.ravel().tolist()) if largest > nodes else set()
    zones, demand = _trips(_File(trips_path, "trips_path"), most_zones, candidates)
    closed = max(0, first_thru_node - 1)
    ends, closed = (ends - 1, closed) if zones[-1] == len(zones) else _zones_first(net, ends, zones, first_thru_node)
    tolls = net.factor("TOLL FACTOR", toll_factor) * table["toll"]
    tolls = tolls + net.factor("DISTANCE FACTOR", distance_factor) * table["length"]
    found = {"tails": ends[0], "heads": ends[1], "demand": demand, "tolls": tolls, "first_thru_node": closed}
    return found | {name: table[name] for name in kept}, zones


def _sizes(net: _File) -> tuple[int, int, int]:
    """The header's numbers of nodes, links and zones."""
    nodes, links, zones = (net.size(f"NUMBER OF {name}") for name in ("NODES", "LINKS", "ZONES"))
    for name, count in (("NODES", nodes), ("LINKS", links)):
        if count > _MOST_NODES:
            raise net.wrong(
                f"NUMBER OF {name}", f"is {count:,}: the network is too large, as the limit is {_MOST_NODES:,}"
            )
    if zones > nodes:
        raise net.wrong("NUMBER OF ZONES", f"is {zones:,}, but there are only {nodes:,} nodes")
    if (flows := zones * max(links, zones)) > _MOST_FLOWS:
        raise net.wrong(
            "NUMBER OF ZONES",
            f"is {zones:,}: with {links:,} links, the network is too large. Wardrop keeps a number for each zone and "
            f"link, and for each pair of zones. That takes {flows:,}, and the limit is {_MOST_FLOWS:,}.",
        )
    return nodes, links, zones


def _zones_first(net: _File, ends: np.ndarray, zones: list[int], first_thru_node: int) -> tuple[np.ndarray, int]:
    """Numbers the zones from 0, and then the other nodes. Also counts the nodes that no route may cross."""
    order = np.r_[zones, np.setdiff1d(ends, zones)]
    closed = order < first_thru_node
    if not closed[: closed.sum()].all():
        raise net.wrong(
            "FIRST THRU NODE", "closes a node that is no zone, yet leaves a zone open, which is not supported"
        )
    sorter = np.argsort(order)
    return sorter[np.searchsorted(order, ends, sorter=sorter)], int(closed.sum())


def _fields(text: str, width: int) -> list[str]:
    """Between tabs, a field may be empty."""
    text = text.rstrip("; \t")
    fields, cells = text.split(), [cell.strip() for cell in text.split("\t")]
    return cells if len(fields) < width == len(cells) else fields


def _links(net: _File, nodes: int, links: int, kept: list[str]) -> dict[str, np.ndarray]:
    """The columns of both ends, the length, the toll and the link data that is `kept`."""
    counts = collections.Counter(len(_fields(text, 0)) for _, text in net.lines)
    width = max(len(NEEDED), max(counts, key=counts.__getitem__, default=0))
    names = columns(net.comments, width)
    for name in kept:
        if net.lines and names.count(name) != 1:
            cause = f"the headings must have one column of {name}, got {', '.join(names[:20])}"
            raise net.error(net.lines[0][0], f"{cause}. Correct the file, or pass {name}=")
    rows: list[dict[str, float]] = []
    seen: set[float] = set()
    for line, text in net.lines:
        fields = _fields(text, width)
        # A lost or doubled field would shift the others, so all links must have equally many.
        if len(fields) != width:
            listed = ", ".join(names[:20])
            raise net.error(line, f"a link must have {width} fields ({listed}), got {len(fields)}: {text[:60]!r}")
        if len(rows) == links:
            raise net.error(line, f"there are more links than the {links:,} of <NUMBER OF LINKS>")
        rows.append(_link(net, line, dict(zip(names, fields)), kept))
        seen.update(rows[-1][end] for end in NEEDED[:2])
    if len(rows) < links:
        stated = f"<NUMBER OF LINKS> in line {net.tags['NUMBER OF LINKS'][0]} is {links:,}"
        raise net.error(net.last, f"the file ends after {len(rows):,} links, but {stated}")
    if len(seen) > nodes:
        # Numbers may have gaps, so only their count shows a slip. The likeliest is the first beyond the header's.
        line, end, number = next(
            (line, end, row[end]) for (line, _), row in zip(net.lines, rows) for end in NEEDED[:2] if row[end] > nodes
        )
        raise net.error(
            line, f"{end} is {number}, and the links have {len(seen):,} nodes, but <NUMBER OF NODES> is {nodes:,}"
        )
    return {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}


def _link(net: _File, line: int, fields: dict[str, str], kept: list[str]) -> dict[str, float]:
    row: dict[str, float] = {end: net.count(line, fields[end], end) for end in NEEDED[:2]}
    row |= {name: net.number(line, fields.get(name, "0"), name) for name in ("length", "toll")}
    for name in kept:
        try:
            row[name] = net.number(line, fields[name], name)
        except ValueError as error:
            raise ValueError(f"{error} Correct the file, or replace the whole column by passing {name}=.") from None
        if row[name] < 0:
            raise net.error(line, f"{name} must not be negative, got {row[name]}")
    if row.get("capacity") == 0 and row.get("b", 0) * row.get("free_flow_time", 0) > 0:
        raise net.error(line, "capacity must be positive where the time depends on the flow, got 0")
    return row


def _trips(trips: _File, most_zones: int, candidates: set[int]) -> tuple[list[int], np.ndarray]:
    """The zones' numbers, in order, and the demand. They are the first nodes, or some of the `candidates`."""
    count = trips.size("NUMBER OF ZONES")
    if count > most_zones or (count < most_zones and not candidates):
        raise trips.wrong("NUMBER OF ZONES", f"must be {most_zones}, as in net_path")
    places: dict[int, int] = {}

    def place(line: int, text: str, name: str) -> int:
        number = trips.count(line, text, name)
        if number > count and number not in candidates:
            known = "a node of net_path" if candidates else f"a zone from 1 to {count:,}"
            raise trips.error(line, f"{name} must be {known}, got {text[:40]}")
        if places.setdefault(number, len(places)) >= count:
            raise trips.error(line, f"with {name} {number}, there are more zones than the {count:,} of the header")
        return places[number]

    demand, origin = np.full((count, count), np.nan), None
    for line, text in trips.lines:
        if heading := re.match(r"origin\s*([^\s;]*)", text, re.IGNORECASE):
            origin, source, text = place(line, heading[1], "an origin"), heading[1], text[heading.end() :]
        for entry in filter(None, map(str.strip, text.split(";"))):
            destination, colon, amount = map(str.strip, entry.partition(":"))
            if origin is None or not colon:
                wanted = "'Origin' and its number" if origin is None else "'destination : trips;'"
                raise trips.error(line, f"expected {wanted}, got {entry[:40]!r}")
            pair = origin, place(line, destination, "a destination")
            if not math.isnan(demand[pair]):
                raise trips.error(line, f"the trips from {source} to {destination} are given twice")
            demand[pair] = trips.number(line, amount, "the number of trips")
            if demand[pair] < 0:
                raise trips.error(line, f"the number of trips must not be negative, got {amount}")
    if origin is None:
        raise trips.error(trips.last, "the file ends before any 'Origin'")
    demand = np.nan_to_num(demand)
    _require_total(trips, demand)
    zones = sorted(places) if max(places) > count else list(range(1, count + 1))
    # A zone that the file never names gets a row that is still empty.
    order = [places.setdefault(zone, len(places)) for zone in zones]
    return zones, demand[np.ix_(order, order)]


def _require_total(trips: _File, demand: np.ndarray) -> None:
    if "TOTAL OD FLOW" not in trips.tags:
        return
    line, text = trips.tags["TOTAL OD FLOW"]
    stated, total = trips.number(line, text, "<TOTAL OD FLOW>"), demand.sum()
    if min(abs(total - stated), abs(total - demand.trace() - stated)) > _TOTAL_ROUNDING * stated:
        raise trips.wrong(
            "TOTAL OD FLOW",
            f"is {text}, but the trips up to the last line, {trips.last}, add up to {total:.10g}. "
            "If the file is whole, correct or remove the total.",
        )
