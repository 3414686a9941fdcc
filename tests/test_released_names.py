"""Programs written against a release keep working, wherever its modules and names have gone."""

import importlib
import pickle
from pathlib import Path

import pytest

import jaxwdar
from jaxwdar.aliases import ALIASES

LINES = (Path(__file__).parent / "released_names.txt").read_text(encoding="utf-8").splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES[1:])}


def test_every_released_module_and_name_imports():
    missing = [
        f"{path}:{name}"
        for path, names in RELEASED.items()
        for module in [importlib.import_module(path)]
        for name in names
        if not hasattr(module, name)
    ]
    assert missing == []


def test_every_alias_is_of_a_released_module_and_leads_to_its_target():
    for old, new in ALIASES.items():
        (path, _, name), (new_path, _, new_name) = old.partition(":"), new.partition(":")
        assert f"jaxwdar.{path}" in RELEASED
        released, today = (importlib.import_module(f"jaxwdar.{p}") for p in (path, new_path))
        if name:
            assert getattr(released, name) is getattr(today, new_name), old
        else:
            assert released is today or hasattr(released, "__path__"), old


def test_a_moved_module_is_an_attribute_of_its_released_folder():
    assert jaxwdar.solver.inverter.__name__ == "jaxwdar.solver.admm.inverter"


def test_a_module_that_became_a_folder_keeps_its_functions():
    from jaxwdar.solver.admm import iteration, one_round

    assert one_round is iteration.one_round


def test_a_pickle_that_names_a_released_module_opens():
    assert pickle.loads(b"cjaxwdar.study.sweep\nsweep\n.") is jaxwdar.sweep


def test_what_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jaxwdar.solver.simplex")
    with pytest.raises(ImportError):
        from jaxwdar.solver.admm import simplex  # noqa: F401


def test_the_public_names_are_listed_and_load():
    assert set(RELEASED["jaxwdar"]) <= set(jaxwdar.__all__) <= set(dir(jaxwdar))
    assert all(getattr(jaxwdar, name).__doc__ for name in jaxwdar.__all__)
