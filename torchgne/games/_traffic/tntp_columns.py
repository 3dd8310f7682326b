"""Which field of a link's line in a TNTP file holds what."""

import re

STANDARD = ("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "type")
NEEDED = STANDARD[: STANDARD.index("power") + 1]
# A longer comment is no line of headings.
_LONGEST = 1000
# What headings say, in lower case and with no units, spaces or underscores. The first match counts.
_HEADINGS = {
    "init_node": r"(init|from|tail)(node)?",
    "term_node": r"(term|to|head)(node)?",
    "capacity": r"cap(acity)?|cap.*(vph|veh).*",
    "length": r"length",
    "free_flow_time": r"(freeflow(travel)?)?time|fftt?|t0",
    "b": r"b|alpha",
    "power": r"power|beta",
    "toll": r".*toll.*|fees?|charges?",
    "speed": r".*speed.*",
    "type": r"(link)?type",
    "lanes": r".*lanes",
}


def columns(comments: list[str], width: int) -> list[str]:
    """The names of `width` fields, by the last of the `comments` that heads them all, or else in the standard order.

    An unknown heading keeps the standard meaning of its place, unless all the needed ones are known.
    """
    standard = [*STANDARD, *["unnamed"] * width][:width]
    headed = [comment.lower() for comment in comments if len(comment) <= _LONGEST and "cap" in comment.lower()]
    for comment in reversed(headed):
        # As in a link's line, a remark may follow the semicolon.
        line = comment.rsplit(";", 1)[0]
        for headings in (line.split("\t"), _words(line)):
            names = [_named(heading) for heading in headings if heading.strip("; ")]
            if len(names) != width or not ("capacity" in names or set(NEEDED[:2]) <= set(names)):
                continue
            spare = ["unnamed" if usual in names else usual for usual in standard]
            if set(NEEDED) <= set(names):
                # The file speaks our language, and so would have called a toll a toll.
                spare = ["unnamed"] * width
            found = [name or other for name, other in zip(names, spare)]
            whole = all(found.count(name) == 1 for name in NEEDED)
            # Where a column is left out, the standard order would shift the later ones.
            shifted = any(name not in (None, usual) for name, usual in zip(names, NEEDED))
            if whole or (shifted and all(found.count(end) == 1 for end in NEEDED[:2])):
                return found
    # Headings that cannot be matched to the fields may still show that there is no toll.
    if any(re.search(r"critical[\W_]*speed", comment) and "toll" not in comment for comment in headed):
        return ["unnamed" if name == "toll" else name for name in standard]
    return standard


def _words(comment: str) -> list[str]:
    """Headings that single spaces divide. The words of the usual longer ones stay together."""
    longer = r"\w+ node|free flow time|speed limit|(?:critical|ff) speed|link type"
    return re.findall(rf"{longer}|\S+", " ".join(_without_units(comment).split()))


def _without_units(text: str) -> str:
    return re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", text)


def _named(heading: str) -> str | None:
    plain = re.sub(r"[\W_]", "", _without_units(heading))
    return next((name for name, pattern in _HEADINGS.items() if re.fullmatch(pattern, plain)), None)
