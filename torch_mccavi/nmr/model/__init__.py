"""The NMR model. A spectrum passes through setup, signal, posterior, search, factors, methods and summary.

`bases` holds the fixed tables that they share, and `compiled` the numba versions of their inner loops.
"""
