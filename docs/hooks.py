"""MkDocs hooks that add the commands' help, and the files beside docs/ that the pages link to."""

import io
from contextlib import redirect_stdout, suppress
from pathlib import Path

from mkdocs.structure.files import File

from torch_mccavi.cli import _COMMANDS, main

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    beside = [ROOT / name for name in ("CONTRIBUTING.md", "CHANGELOG.md", "CITATION.cff")]
    for path in [*beside, *ROOT.glob("examples/*.py")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    sections = (_help(command) for command in (*_COMMANDS, "library fit"))
    files.append(File.generated(config, "commands.md", content="\n".join(["# Commands", *sections])))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../", "](").replace("](docs/", "](")


def _help(command):
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        main([*command.split(), "--help"])
    return f"\n## `mccavi {command}`\n\n```text\n{text.getvalue()}```"
