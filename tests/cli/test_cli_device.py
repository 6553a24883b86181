from dataclasses import replace

import numpy as np
import pytest
import torch

from torch_mccavi.cli import device_comparison, main
from torch_mccavi.nmr import fitting

SMALL = ["device", "cpu", "--spectra", "1", "--observations", "200"]


def verdicts(capsys):
    out, err = capsys.readouterr()
    rows = [line.split("|")[1:-1] for line in out.splitlines()[4:]]
    assert all(len(row) == 6 for row in rows)
    return [row[-1].strip() for row in rows], out, err


def test_the_cpu_confirms_itself(capsys):
    assert main(SMALL) == 0
    assert verdicts(capsys)[0] == ["yes"] * 3


def test_a_device_that_is_wrong_or_stops_fails_the_check(capsys, monkeypatch):
    real = fitting.fit_tasks

    def fit_tasks(tasks, settings):
        if settings.dtype == "float32":
            raise RuntimeError("no kernel | image\nis available")
        (fit,), factor = (
            real(tasks, replace(settings, backend="numba")),
            1 + (settings.backend == "torch") / 10,
        )
        return [replace(fit, concentrations=[replace(c, mean=factor * c.mean) for c in fit.concentrations])]

    monkeypatch.setattr(fitting, "fit_tasks", fit_tasks)
    monkeypatch.setattr(
        device_comparison, "_fit_regression", lambda _, __, seed, ___: np.array([[seed], [1]])
    )
    assert main(SMALL) == 1
    found, out, err = verdicts(capsys)
    assert found == ["NO"] * 3 and "does not confirm the CPU" in err
    assert "median 10.00%" in out and "RuntimeError: no kernel image is available" in out


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "finds no GPU"),
        (["cuda:x"], "must be cuda, cuda:N or cpu"),
        (["cpu", "--spectra", "0"], "--spectra must be from 1"),
    ],
)
def test_bad_arguments_are_named(arguments, said, capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main(["device", *arguments]) == 1
    assert said in capsys.readouterr().err
