"""A fit of many spectra as one job: plan it, spread it over workers, store it and write its tables.

`api` makes the plan and `execution` carries it out: first `learning`, with --cohort, and then `saving`. Both
stream the spectra through the workers with `dispatch`.
"""
