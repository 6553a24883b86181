"""JCAMP-DX files."""
