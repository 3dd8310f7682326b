"""TNTP files as people save them, whole and damaged."""

import re

import pytest

import torchgne as tg
from tests.support.games import close
from torchgne.games import Wardrop

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>

~ from to capacity length time b power speed toll type ; Straße
\t1\t3\t10\t1\t0\t0\t4\t0\t0\t1\t;
\t3\t2\t10\t2\t1\t1\t1\t0\t50\t1\t;
\t1\t2\t10\t5\t3\t0\t1\t0\t0\t1\t;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 50.0
<END OF METADATA>

Origin 1
    1 :  0.0;    2 :  50.0;
Origin 2
"""


@pytest.fixture
def read(tmp_path):
    def read(net=NET, trips=TRIPS, encoding="utf-8", **options):
        for name, text in (("net", net), ("trips", trips)):
            (tmp_path / name).write_bytes(text.encode(encoding))
        game = Wardrop.from_tntp(tmp_path / "net", str(tmp_path / "trips"), **options)
        return game.link_flows(tg.solve(game, strict=True))

    return read


@pytest.mark.parametrize(
    "encoding, ending",
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")],
)
def test_encodings_and_line_endings(read, encoding, ending):
    close(read(NET.replace("\n", ending), TRIPS.replace("\n", ending).rstrip(), encoding), [20, 20, 30])


def test_spaces_and_no_semicolons(read):
    close(read(NET.replace("\t", " ").replace(";", "").lower()), [20, 20, 30])


def test_tolls_and_lengths_count_by_their_factors(read):
    close(read(toll_factor=0.02), [10, 10, 40])
    close(read("<DISTANCE FACTOR> 0.5\n" + NET), [30, 30, 20])
    close(read(max_flow=[99, 5, 99]), [5, 5, 45])


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        ("net", "\t3\t2\t10", "\t3\t2\tten", "line 9: capacity must be a finite number"),
        ("net", "\t3\t2\t10", "\t3\t2\t1,5", "line 9: .*decimal point"),
        ("net", "\t3\t2\t10", "\t3\t2\t-10", "line 9: capacity must not be negative"),
        ("net", "\t3\t2\t10", "\t3\t2", "line 9: a link must have 10 fields"),
        ("net", "\t3\t2\t10", "\t4\t2\t10", "line 9: init_node"),
        ("net", "\t1\t3\t10", "\t1\t3", "line 8: a link must have 10 fields"),
        ("net", "THRU NODE", "THRU NOD", "line 3: .*<FIRST THRU NODE> is missing"),
        ("net", "LINKS> 3", "LINKS> 4", "line 10: the file ends after 3 links"),
        ("net", "LINKS> 3", "LINKS> 2", "line 10: there are more links"),
        ("net", "LINKS> 3", "LINKS> 99999999999", "line 4: <NUMBER OF LINKS>"),
        ("net", "ZONES> 2\n<NUMBER OF NODES> 3", "ZONES> 900000\n<NUMBER OF NODES> 900000", "line 1: <NUMBER OF Z"),
        ("net", "<NUMBER OF NODES> 3\n", "", "<NUMBER OF NODES> is missing"),
        ("trips", "2 :  50.0", "3 :  50.0", "line 6: a destination"),
        ("trips", "2 :  50.0", "2    50.0", "line 6: expected 'destination : trips;'"),
        ("trips", "2 :  50.0", "2 :  5", "line 2: <TOTAL OD FLOW>"),
        ("trips", "1 :  0.0", "2 :  0.0", "line 6: .*twice"),
        ("trips", "Origin 1\n", "", "line 5: expected 'Origin'"),
        ("trips", "ZONES> 2", "ZONES> 3", "line 1: <NUMBER OF ZONES> must be 2"),
        ("trips", "2 :  50.0;\nOrigin 2", "2 :  49.0;\nOrigin 2\n1 : 1;", "from zone 2 to zone 1"),
    ],
)
def test_damage_is_reported_with_its_line(read, name, old, new, message):
    text = {"net": NET, "trips": TRIPS}[name]
    assert text.count(old) == 1
    with pytest.raises(ValueError, match=f"{name}_path.*{message}"):
        read(**{name: text.replace(old, new)})


def renumbered(text, numbers):
    """With other numbers for the nodes 1, 2 and 3."""
    for pattern in (r"(?m)^(\t)(\d)(?=\t)", r"(?m)^(\t\d+\t)(\d)(?=\t)", r"(Origin )(\d)", r"( )(\d)(?= :)"):
        text = re.sub(pattern, lambda found: found[1] + str(numbers[int(found[2]) - 1]), text)
    return text


@pytest.mark.parametrize("numbers", [(1, 2, 2146237932), (80760, 75674, 1000000), (1000000, 2146237932, 75674)])
def test_node_numbers_with_gaps(read, numbers):
    net, trips = renumbered(NET, numbers).replace("<FIRST THRU NODE> 3\n", ""), renumbered(TRIPS, numbers)
    close(read(net, trips), [20, 20, 30])
    close(read(net.replace("ZONES> 2", "ZONES> 3"), trips), [20, 20, 30])
    with pytest.raises(ValueError, match="trips_path.*line 6: a destination must be a node of net_path, got 99"):
        read(net, trips.replace(f" {numbers[1]} :", " 99 :"))
    with pytest.raises(ValueError, match=f"from zone {numbers[1]} to zone {numbers[0]}, but"):
        read(net, trips.replace("<TOTAL OD FLOW> 50.0", "") + f"{numbers[0]} : 1;")


def test_closed_zones_among_numbers_with_gaps(read):
    def flows(numbers, first):
        trips = renumbered(TRIPS + "Origin 3\n", numbers).replace("ZONES> 2", "ZONES> 3")
        return read(
            renumbered(NET, numbers).replace("ZONES> 2", "ZONES> 3").replace("NODE> 3", f"NODE> {first}"), trips
        )

    close(flows((10, 20, 30), 21), [20, 20, 30])
    close(flows((10, 20, 15), 16), [0, 0, 50])
    with pytest.raises(ValueError, match="line 3: <FIRST THRU NODE> closes a node that is no zone"):
        read(renumbered(NET, (10, 20, 15)).replace("NODE> 3", "NODE> 16"), renumbered(TRIPS, (10, 20, 15)))


HEADINGS = "~ from to capacity length time b power speed toll type ; Straße"


@pytest.mark.parametrize(
    ("headings", "tolled"),
    [
        ("~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\tcritical_speed\tlanes\t;", False),
        ("~\tfrom\tto\tcapacity\tlength\tfftt\talpha\tbeta\tff speed (km/h)\tcritical speed (km/h)\tlanes", False),
        ("~ Init node Term node Capacity Length Free Flow Time B Power Speed limit Critical speed Type ;", False),
        ("~ Init node Term node Capacity Length (ft) Free Flow Time (min) B Power Speed limit Toll Type ;", True),
        ("~ from to capacity per lane length time b power speed critical speed number of lanes", False),
        ("~ init_node term_node capacity length free_flow_time b power speed grade link_type ;", False),
        ("~ init_node term_node capacity length free_flow_time b power speed toll_cents link_type ;", True),
        ("~ von nach capacity Länge Zeit b power Tempo Maut Art", True),
        ("~ the critical speed is not given", True),
    ],
)  # fmt: skip
def test_only_a_toll_is_read_as_one(read, headings, tolled):
    close(read(NET.replace(HEADINGS, headings), toll_factor=0.02), [10, 10, 40] if tolled else [20, 20, 30])


def test_columns_in_another_order(read):
    lines = [line.split("\t") for line in NET.split("\n")]
    for fields in lines[7:10]:
        fields[3], fields[4], fields[8], fields[9] = fields[4], fields[3], fields[9], fields[8]
    net = "\n".join(map("\t".join, lines)).replace(HEADINGS, "~ from to length capacity time b power toll speed type")
    close(read(net, toll_factor=0.02), [10, 10, 40])
    close(read(net.replace("capacity time", "cap_vph t0"), toll_factor=0.02), [10, 10, 40])
    with pytest.raises(ValueError, match="headings must have one column of capacity"):
        read(net.replace("length capacity", "length cap_lvl"))


def without(heading):
    place = HEADINGS.split().index(heading)
    lines = [line.split("\t") for line in NET.split("\n")]
    for fields in lines[7:10]:
        del fields[place]
    return "\n".join(map("\t".join, lines)).replace(f" {heading} ", " ")


def test_a_column_that_is_left_out_shifts_no_other(read):
    close(read(without("length"), toll_factor=0.02), [10, 10, 40])
    with pytest.raises(ValueError, match="one column of power"):
        read(without("power"))
    close(read(without("power"), power=1), [20, 20, 30])


@pytest.mark.parametrize("field", ["inf", ""])
def test_a_column_that_is_replaced_need_not_be_whole(read, field):
    net = NET.replace("\t10\t1\t0\t", f"\t10\t1\t{field}\t")
    with pytest.raises(ValueError, match=f"line 8: free_flow_time .* got '{field}'.*passing free_flow_time="):
        read(net)
    close(read(net, free_flow_time=[0, 1, 3]), [20, 20, 30])


def test_a_network_past_the_limit_is_not_called_damaged(read):
    net = NET.replace("ZONES> 2", "ZONES> 865").replace("NODES> 3", "NODES> 12981").replace("LINKS> 3", "LINKS> 28376")
    with pytest.raises(ValueError, match="28,376 links, the network is too large.*24,545,240.*limit is 16,777,216"):
        read(net)
