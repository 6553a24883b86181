"""BATMAN's input folder: its options, multiplet tables and per-spectrum shifts."""
