"""Fits each model of constrained_models.py with the defaults, and compares it with its exact answer.

usage: python benchmarks/constraints.py [CASE...] [--seeds 0 1 2]

A fit is right if every mean is within 0.25 sd and every sd within 15%. The exit status is 1 if one converges
and is wrong.
"""

import argparse
import sys
import time
import warnings
from collections import Counter

from constrained_models import CASES

from torch_mccavi import MCCAVITrainer, ModelError, PyroModel


def errors(result, exact):
    """The largest of a mean, in sds, and the largest relative one of an sd."""
    table = result.summary()
    return (
        max(abs(table.loc[name, "mean"] - mean) / sd for name, (mean, sd) in exact.items()),
        max(abs(table.loc[name, "sd"] / sd - 1) for name, (_, sd) in exact.items()),
    )


def outcome(model, exact, seed):
    try:
        result = MCCAVITrainer(PyroModel(model), seed=seed).fit()
    except ModelError as error:
        return "refused", str(error)
    mean, sd = errors(result, exact)
    verdict = "not converged" if not result.converged else "right" if mean <= 0.25 and sd <= 0.15 else "wrong"
    return verdict, f"mean {mean:.2f} sd, sd {sd:.0%}"


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    chosen, verdicts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    print("| model | seed | outcome | CPU s | largest errors |\n| --- | --- | --- | --- | --- |")
    for name in chosen.cases:
        model, exact = CASES[name]()
        for seed in chosen.seeds:
            began = time.process_time()
            verdict, detail = outcome(model, exact, seed)
            verdicts[verdict] += 1
            print(
                f"| {name} | {seed} | {verdict} | {time.process_time() - began:.1f} | {detail} |", flush=True
            )
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    return verdicts["wrong"] > 0


if __name__ == "__main__":
    sys.exit(main())
