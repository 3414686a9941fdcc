"""The import hook that serves the table of aliases."""

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from jaxwdar.aliases import ALIASES

PREFIX = "jaxwdar."


def install() -> None:
    """Let released paths and names be imported from now on."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


def _load(target: str) -> Any:
    path, _, name = target.partition(":")
    module = importlib.import_module(PREFIX + path)
    return getattr(module, name) if name else module


def _fallback(path: str, own: Callable[[str], Any] | None) -> Callable[[str], Any]:
    """The `__getattr__` of the module at `path`, which may have had its `own`."""
    released = [path, *(old for old, new in ALIASES.items() if new == path)]

    def find(name: str) -> Any:
        for old in released:
            if f"{old}:{name}" in ALIASES:
                return _load(ALIASES[f"{old}:{name}"])
        if f"{path}.{name}" in ALIASES:
            return _load(f"{path}.{name}")
        # A module that became a folder answers for the file that took its place there.
        if path in ALIASES and not name.startswith("__"):
            inside = PathFinder.find_spec(f"{PREFIX}{path}.{name}", _load(path).__path__)
            if inside is None:
                return _load(f"{ALIASES[path]}:{name}")
        if own is not None:
            return own(name)
        raise AttributeError(f"module {PREFIX + path!r} has no attribute {name!r}")

    return find


class _Moved(Loader):
    """Puts today's module itself in place of a released path."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _load(ALIASES[module.__name__.removeprefix(PREFIX)])


class _Finder(MetaPathFinder):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not fullname.startswith(PREFIX):
            return None
        relative, spec = fullname.removeprefix(PREFIX), PathFinder.find_spec(fullname, path)
        if spec is None or spec.loader is None:
            return ModuleSpec(fullname, _Moved()) if relative in ALIASES else None
        execute = spec.loader.exec_module

        def with_fallback(module: ModuleType) -> None:
            execute(module)
            names = vars(module)
            names["__getattr__"] = _fallback(relative, names.get("__getattr__"))

        spec.loader.exec_module = with_fallback  # type: ignore[method-assign]
        return spec
