"""Names that tell spectra apart, and lead back to their experiment or file."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from pathlib import Path

from torch_mccavi.nmr.io.source import Located, SpectrumSource, with_unique_names


def with_distinct_names(located: list[Located]) -> list[SpectrumSource]:
    """A name that repeats gets its experiment number, then the folders or file that differ, then a count."""
    paths = [parts for parts, _ in located]
    names = [source.original_name for _, source in located]
    numbers = [source.acquisition.experiment for _, source in located]
    for group in _groups(range(len(names)), lambda k: (names[k], paths[k])):
        if len({numbers[k] for k in group}) > 1:
            for k in group:
                names[k] += "" if numbers[k] is None else f"_{numbers[k]}"
    for group in _groups(range(len(names)), lambda k: names[k] if paths[k] else k):
        qualified = _qualified(names[group[0]], list(dict.fromkeys(paths[k] for k in group)))
        for k in group:
            names[k] = qualified[paths[k]]
    renamed = [replace(source, original_name=name) for (_, source), name in zip(located, names, strict=True)]
    return with_unique_names(renamed)


def _groups(indices: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for index in indices:
        groups[key(index)].append(index)
    return [group for group in groups.values() if len(group) > 1]


def _qualified(name: str, paths: list[tuple[str, ...]]) -> dict[tuple[str, ...], str]:
    """The name for each path, with those of its parts that help: the nearest folders, and last the file."""
    names = dict.fromkeys(paths, name)

    def adopt_if_more_distinct(candidates: dict[tuple[str, ...], str]) -> None:
        if len(set(candidates.values())) > len(set(names.values())):
            names.update(candidates)

    for up in range(2, max(map(len, paths))):
        adopt_if_more_distinct({p: f"{p[-up]}_{names[p]}" if up < len(p) else names[p] for p in paths})
    adopt_if_more_distinct({p: f"{Path(p[-1]).stem}_{names[p]}" for p in paths})
    adopt_if_more_distinct({p: names[p] + Path(p[-1]).suffix for p in paths})
    return names
