"""The manual's snippets run, and the reference covers every public name."""

import doctest
import inspect
import re
import shlex
from importlib import import_module
from pathlib import Path

import pytest

from torch_mccavi import cli

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
PACKAGES = (
    *("", ".nmr", ".factors", ".kernels", ".distributions", ".inference", ".interop"),
    *(".models.normal_sample", ".models.constrained_means"),
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def commands(text):
    lines = re.findall(r"^mccavi .*", text.replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(line, comments=True)[1:] for line in lines]


def public():
    modules = [import_module(f"torch_mccavi{name}") for name in PACKAGES]
    found = [getattr(module, name) for module in modules for name in module.__all__]
    return [each for each in dict.fromkeys(found) if inspect.isclass(each) or inspect.isfunction(each)]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|sh)")])
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in commands("".join(blocks(page, "sh"))):
        reads_example = words[0] == "fit" and words[1].startswith("results/")
        if words[0] == "simulate" or reads_example or (words[0] == "library" and "fit" not in words):
            assert cli.main(words) == 0, words
    names = {"__name__": "snippet"}
    for block in blocks(page, "python"):
        if "SLURMCluster" not in block:
            exec(compile(block, page, "exec"), names)
            assert "result" not in names or names["result"].converged.all(), block


@pytest.mark.parametrize("page", PAGES)
def test_commands_on_the_readers_own_files_are_understood(page):
    inline = re.findall(r"`(mccavi fit [^`]*--out [^`]*)`", PAGES[page])
    for words in commands("\n".join([*blocks(page, "(?:sh|text)"), *inline])):
        assert cli._parser().parse_args(words).subcommand == words[0]


@pytest.mark.parametrize("item", public(), ids=lambda item: item.__qualname__)
def test_public_names_are_documented(item):
    listed = re.findall(r"^::: (\S+)\.(\w+)$", PAGES["api-engine.md"] + PAGES["api-nmr.md"], re.MULTILINE)
    assert item in [getattr(import_module(module), name) for module, name in listed]

    text, source = item.__doc__, inspect.getsource(item)
    assert text and text.splitlines()[0] in source
    is_error = inspect.isclass(item) and issubclass(item, Exception)
    if not (is_error or item.__name__ in ("Result", "Run")):  # users do not build those two
        for name in set(inspect.signature(item).parameters) - {"args", "kwargs"}:
            is_explained_field = re.search(rf'^    {name}: .*\n    """', source, re.MULTILINE)
            assert is_explained_field or re.search(rf"^\s+\**{name}: ", text, re.MULTILINE), name
    if inspect.isfunction(item) and inspect.signature(item).return_annotation is not None:
        assert "Returns:" in text

    runner = doctest.DocTestRunner(verbose=False)
    for examples in doctest.DocTestFinder().find(item):
        assert runner.run(examples).failed == 0
