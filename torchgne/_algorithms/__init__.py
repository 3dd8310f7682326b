"""Algorithms for one kind of problem each. They take arrays, and know neither games nor verdicts."""
