"""Beam: sources, decoding, alignment, the stateful monitor and sinks."""
