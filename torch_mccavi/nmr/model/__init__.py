"""The NMR model. A spectrum passes through setup, signal, posterior, search, factors, methods and summary.

`bases` holds the fixed tables that they share, and `compiled` the numba twins of their inner loops.
"""
