"""Faults that have been given a name, and how one is recognised when it comes back."""
