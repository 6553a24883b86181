"""From a config file to a folder of results."""

import dataclasses
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import torch

from torch_mccavi._version import __version__
from torch_mccavi.experiments.config import load_config
from torch_mccavi.experiments.output import ExperimentOutput, prepare_folder, write_output


def run_config(
    config: Path,
    out: Path,
    *,
    methods: Sequence[str] = (),
    data: Path | None = None,
    seed: int | None = None,
    overwrite: bool = False,
) -> tuple[ExperimentOutput, list[str]]:
    """Run the experiment and write it out. Returns the output and the names of the files."""
    module, request = load_config(config, methods=methods, data=data, seed=seed)
    prepare_folder(out, overwrite=overwrite)
    clock, threads = time.process_time(), torch.get_num_threads()
    torch.set_num_threads(1)  # Methods are compared by CPU time, which idle threads would inflate.
    try:
        output: ExperimentOutput = module.run(request)
    finally:
        torch.set_num_threads(threads)
    record = {
        "experiment": module.__name__.rpartition(".")[2],
        **dataclasses.asdict(request),
        "versions": {"torch-mccavi": __version__, **{name: version(name) for name in ("torch", "pyro-ppl")}},
        "seconds": round(time.process_time() - clock, 2),
    }
    return output, write_output(out, output, record)
