"""MC-CAVI for large models, at a cost that is linear in the data."""
