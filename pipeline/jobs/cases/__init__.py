"""The jobs behind `learn`, `faults`, `note` and `episodes`."""
