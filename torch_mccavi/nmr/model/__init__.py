"""The NMR model: line shapes, templates, wavelets, factors and the search for a start."""
