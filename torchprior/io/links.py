"""The datasets of an HDF5 file that lie elsewhere: behind links, or in virtual datasets.

A file may lead only to files in its own folder or below. Any other could be anything on the disk.
"""

import os
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from torchprior.io.content import AbsentError, Request

_DEEPEST = 8  # links in a row


class Links:
    """Those of the open `file`, beside the datasets that are `known` by their first names.

    Attributes:
        followed: The datasets that can be read, by the name that leads to them.
        refused: Why each of the others cannot.
        files: The other files that those lie in.
    """

    def __init__(self, file: h5py.File, path: Path, known: Container[str] = ()) -> None:
        self._known = known
        self._folder = Path(os.path.realpath(path.parent))
        self.followed: dict[str, h5py.Dataset] = {}
        self.files: set[Path] = set()
        self.refused: dict[str, str] = {}
        self._foreign: set[str] = set()
        self._walk(file, "", 0, False)

    def choose(self, request: Request, names: list[str]) -> str:
        """Like `Request.choose`. Only a name can pick a link that merely repeats a dataset."""
        listed = [name for name in names if name not in self.followed or name in self._foreign]
        named = replace(request, insist=True)
        for candidates in (listed, names, list(self.refused)):
            try:
                name = named.choose(candidates)
            except ValueError:
                continue
            if name in self.refused:
                raise ValueError(self.refusal(name))
            return name
        if not request.insist and self.refused and not listed:
            raise ValueError(self.refusal(next(iter(self.refused))))
        try:
            return request.choose(listed)
        except AbsentError:
            raise
        except ValueError as error:
            far = ", ".join(sorted(self._foreign)[:3])
            raise ValueError(
                f"{error}" + f" Links lead to another file for {far}." * bool(far)
            ) from None

    def notes(self, name: str) -> list[str]:
        """What to say if the dataset `name` was read."""
        notes = [f"{name} was read from another file, through a link."] * (name in self._foreign)
        return notes + [self.refusal(link) for link in list(self.refused)[:3]]

    def refusal(self, name: str) -> str:
        """Of a name that is among the `refused`."""
        return f"{name} was not read: it {self.refused[name]}."

    def _walk(
        self,
        group: h5py.Group,
        prefix: str,
        depth: int,
        is_foreign: bool,
        above: tuple[Any, ...] = (),
    ) -> None:
        for key in group:
            name = prefix + key
            link = group.get(key, getlink=True)
            count = depth + (not isinstance(link, h5py.HardLink))
            try:
                item, is_far = self._opened(group, key, _DEEPEST)
                if isinstance(item, h5py.Dataset):
                    is_far |= self._has_sources(item, _DEEPEST)
            except LookupError as error:
                self.refused[name] = str(error.args[0])
                continue
            if isinstance(item, h5py.Group) and item not in (group, *above) and count <= 2:
                self._walk(item, f"{name}/", count, is_foreign or is_far, (group, *above))
            elif isinstance(item, h5py.Dataset) and name not in self._known:
                self.followed[name] = item
                if is_foreign or is_far or item.is_virtual:
                    self._foreign.add(name)

    def _opened(self, group: Any, path: str, budget: int) -> tuple[Any, bool]:
        """The object at `path`, and whether another file has it. Each link is checked."""
        item = group.file if path.startswith("/") else group
        is_far = False
        for key in [component for component in path.split("/") if component not in ("", ".")]:
            link = None
            if isinstance(item, h5py.Group):
                link = item.get(key, getlink=True)
            if link is None or budget == 0:
                raise LookupError("is a link that leads nowhere")
            if isinstance(link, h5py.HardLink):
                item = item[key]
                continue
            is_external = isinstance(link, h5py.ExternalLink)
            start = self._file(item, link.filename) if is_external else item
            item, leaves = self._opened(start, link.path, budget - 1)
            is_far = is_far or is_external or leaves
        return item, is_far

    def _has_sources(self, dataset: h5py.Dataset, budget: int) -> bool:
        """Whether other files hold its values. HDF5 would fill in for one that is missing."""
        if dataset.external:
            raise LookupError("lies in external raw files")
        is_far = False
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            is_own = source.file_name == "."
            if is_own:
                file = dataset.file
            else:
                file = self._file(dataset, source.file_name)
            item, leaves = self._opened(file, source.dset_name, budget)
            is_far |= self._has_sources(item, budget - 1) or leaves or not is_own
        return is_far

    def _file(self, item: Any, name: str) -> h5py.File:
        path = Path(os.path.realpath(Path(item.file.filename).parent / name))
        if os.path.isabs(name) or not path.is_relative_to(self._folder):
            raise LookupError(f"links to another file, {name}, by a path that may leave its folder")
        if not h5py.is_hdf5(path):
            raise LookupError(f"links to another file, {name}, which is missing")
        self.files.add(path)
        return h5py.File(path, "r")
