"""The published tables, each as a function that computes our cells beside theirs."""
