"""Archives as plants export them, read into blocks of steps."""
