"""Proves what holds for a recorded function on a whole box: concavity, or a bound on its maximum."""
