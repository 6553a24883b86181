"""The start: which peaks belong to which compound."""
