"""Limits and run lengths: closed forms, Markov chains and simulation."""
