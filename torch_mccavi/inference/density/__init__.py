"""A log joint density: its evaluation for many particles, its structure, a start, and linear response."""
