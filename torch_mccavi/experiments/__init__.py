"""The paper's experiments, as `mccavi run` runs them. Not part of the public API."""
