"""Example plant files."""
