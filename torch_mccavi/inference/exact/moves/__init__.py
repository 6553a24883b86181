"""Transitions of many chains that leave the exact joint invariant."""
