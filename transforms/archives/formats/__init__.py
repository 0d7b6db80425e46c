"""File formats. Each gives the names of its columns, a sample, and its cells in batches."""
