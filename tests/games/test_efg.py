"""Gambit's format for trees."""

import json
import random
import re

import pytest
import torch

from tests.support.games import close
from torchgne._cli import main
from torchgne.games import SequenceForm

# It has an outcome inside the tree, and sets and outcomes that are repeated with and without their descriptions.
ENTRY = r"""EFG 2 R "An entrant who may be strong" { "Entrant" "The \"incumbent\"" "Idle" }
"a comment
on two lines"
c "" 1 "type" { "strong" 1/4 "weak" .75 } 0
p "" 1 7 "strong" { "in" "out" } 0
p "" 2 7 "" { "fight" "share" } 9 "fee" { -1, 0, 1 }
t "" 1 "" { 3, -1, 0 }
t "" 2 "" { 3 1 0 }
t "" 3 "" { 0, 2, 0 }
p "" 1 3 "weak" { "in" "out" } 0
p "" 2 7 9
t "" 4 "" { -1/2, 3e0, 0 }
t "" 2 "" { 3, 1.0, 0 }
t "" 3
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "game.efg").write_bytes(text.encode(encoding))
    return SequenceForm.from_efg(tmp_path / "game.efg")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(ENTRY, "utf-8-sig"), (ENTRY.replace("\n", "\r\n"), "utf-16"), (ENTRY.replace("\n", " "), "cp1252")],
)
def test_it_is_read(tmp_path, text, encoding):
    game = read(tmp_path, text, encoding)
    assert game.player_names == ("Entrant", 'The "incumbent"', "Idle")
    assert [each.name for each in game.information_sets] == ["strong", "weak", "2:7", "no move"]
    close(game(game.from_policy({"strong": [1, 0], "weak": [0.5, 0.5], "2:7": {"fight": 1}})), [-1 / 16, 13 / 8, 5 / 8])


DAMAGED = {
    "line 1: expected 'EFG'": ("EFG", "NFG"),
    "line 4: chance's probabilities": (".75", ".7"),
    "line 5: expected a player's number from 1 to 3": ('"" 1 7', '"" 4 7'),
    "line 8: an outcome must have a payoff for each of the 3": ("{ 3 1 0 }", "{ 3 1 }"),
    "line 11: expected the name and the list of information set 8": ("2 7 9", "2 8 9"),
    "line 11: information set 7 of player 2 has": ("2 7 9", '2 7 "" { "a" "b" } 9'),
    "line 11: the game lacks perfect recall.*'strong'": ("2 7 9", "1 7 9"),
    r"line 13: outcome 2 has \(3.0, 2.0": ("3, 1.0", "3, 2"),
    "line 13: expected a node.*the file ends": ('t "" 3\n', ""),
    "line 15: the tree is complete, but more follows": ('t "" 3\n', 't "" 3\nt "" 3\n'),
}


@pytest.mark.parametrize("text", DAMAGED)
def test_damage_is_reported_with_its_line(tmp_path, text):
    with pytest.raises(ValueError, match=text):
        read(tmp_path, ENTRY.replace(*DAMAGED[text]))


def test_any_damage_gives_a_game_or_a_line(tmp_path):
    draws, tokens, games = random.Random(0), re.split(r"(\s+)", ENTRY), 0
    for _ in range(400):
        changed = list(tokens)
        for _ in range(draws.randint(1, 3)):
            changed[draws.randrange(len(changed))] = draws.choice([*tokens, "", "0", "-1", "1/0", "1e999", "{ }", '"'])
        try:
            game = read(tmp_path, "".join(changed))
        except ValueError as error:
            assert re.search(r"line \d+: ", str(error))
            continue
        games += 1
        assert game.nash_conv(game.from_logits(torch.zeros(sum(game.dims)))) >= -1e-12
    assert games > 20


def test_size_and_depth(tmp_path):
    head = 'EFG 2 R "" { "" }\n'
    deep = "".join(f'p "" 1 {k} "" {{ "stop" "go" }} 0 t "" 0\n' for k in range(1, 3001))
    assert read(tmp_path, f'{head}{deep}t "" 1 "" {{ 1 }}').dims == (6000,)
    with pytest.raises(ValueError, match="more than the 1,000,000 nodes"):
        read(tmp_path, head + 't "" 0\n' * 1_200_000)


def test_the_command_line(tmp_path, capsys):
    read(tmp_path, ENTRY)
    assert main(["solve", str(tmp_path / "game.efg")]) == 0
    assert "strong: in\n" in capsys.readouterr().out
    assert main(["solve", str(tmp_path / "game.efg"), "--json"]) == 0
    close(json.loads(capsys.readouterr().out)["policy"]["weak"]["in"], 1 / 3)
