"""Solves the sweeps' games with `compile` too."""

from dataclasses import replace

import torchgne as tg

REFUSED = "refused"


def compiled_solve(game, **options):
    return tg.compile(game, **options)()


def play_both(play, seed):
    """The referee's word on the compiled solve; and that on the ordinary one, if its status or its proof differs."""
    refusals = []

    def solve(game, **options):
        try:
            return compiled_solve(game, **options)
        except ValueError as error:
            if "be compiled" not in str(error):
                raise
            refusals.append(error)
            return tg.solve(game, **options)

    found = play(seed, solve)
    if refusals:
        return replace(found, status=REFUSED), None
    ordinary = play(seed)
    differs = (found.status, found.proved) != (ordinary.status, ordinary.proved)
    return found, ordinary if differs else None
