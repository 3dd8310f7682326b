"""TNTP files as people save them, whole and damaged."""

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
