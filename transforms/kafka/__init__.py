"""The broker, for a job on any runner: reading, decoding, coordinating and publishing."""
