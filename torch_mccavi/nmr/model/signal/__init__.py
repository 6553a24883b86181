"""The signal of the listed compounds, and its derivatives."""
