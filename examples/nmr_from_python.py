"""Quantify a simulated spectrum, and show the estimates beside the truth."""

from torch_mccavi import nmr

# Ten metabolites among unknown peaks, on a baseline, with lopsided and misphased lines.
simulation = nmr.simulate(kind="distorted", seed=1)
run = nmr.fit(simulation)

table = run.concentrations[["metabolite", "mean", "lower", "upper", "flags"]]
table.insert(1, "truth", simulation.truth[0])
table.insert(3, "error %", 100 * (table["mean"] / table["truth"] - 1))
print(table.round(1).to_string(index=False))
