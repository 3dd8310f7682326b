"""Samples of the user's functions. They can refute what a bound assumes, and can prove nothing."""
