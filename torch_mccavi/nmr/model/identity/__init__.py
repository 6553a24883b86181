"""Whose peaks they are: the candidates of each compound and of its decoys, and their odds."""
