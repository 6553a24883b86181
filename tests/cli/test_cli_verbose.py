import logging

from nmr.job.samples import small, write_batman

from torch_mccavi import __version__
from torch_mccavi.cli import main


def test_diagnostics_are_printed_only_when_asked_for(tmp_path, capsys):
    source = write_batman(tmp_path, small(1), names=["100%s"])
    command = ["fit", str(source), "--jobs", "1", "--quiet", "--overwrite", "--out", str(tmp_path / "out")]

    assert main([*command, "--verbose"]) == 0
    printed = capsys.readouterr()
    for words in (f"mccavi {__version__}", "Fitting", "100%s (", "aligned on nothing", "Writing the tables"):
        assert words in printed.err
    assert not printed.out and not logging.getLogger("torch_mccavi").handlers

    assert main(command) == 0
    assert "aligned on" not in capsys.readouterr().err
