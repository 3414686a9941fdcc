import os
from pathlib import Path

import pytest

from jaxwdar.errors import InputError
from jaxwdar.results.folder import MANIFEST, ResultsFolder


def write(path, **files):
    with ResultsFolder(path).replacing() as draft:
        for name, text in files.items():
            (draft / name).write_text(text)


def contents(folder):
    return {p.name: p.read_text() for p in folder.iterdir() if p.name != MANIFEST}


def kept_in(refusal):
    return Path(str(refusal.value).partition("results are in ")[2].removesuffix("."))


def test_a_later_run_replaces_the_folder_whole(tmp_path):
    out = tmp_path / "deep" / "results"
    write(out, a="1", b="1")
    (out / ".DS_Store").write_text("")
    write(out, a="2")
    assert contents(out) == {"a": "2"}
    assert os.listdir(out.parent) == ["results"]


def test_a_crash_leaves_the_earlier_folder(tmp_path):
    write(tmp_path / "out", a="1")
    with pytest.raises(KeyboardInterrupt), ResultsFolder(tmp_path / "out").replacing() as draft:
        (draft / "a").write_text("2")
        raise KeyboardInterrupt
    assert contents(tmp_path / "out") == {"a": "1"}
    assert os.listdir(tmp_path) == ["out"]


def test_a_failed_swap_puts_the_earlier_folder_back(tmp_path, monkeypatch):
    write(tmp_path / "out", a="1")
    rename = Path.rename

    def full_disk(self, target):
        if "-new-" in self.name:
            raise OSError(28, "No space left on device")
        return rename(self, target)

    monkeypatch.setattr(Path, "rename", full_disk)
    with pytest.raises(InputError, match="No space left") as refusal:
        write(tmp_path / "out", a="2")
    assert contents(tmp_path / "out") == {"a": "1"}
    assert contents(kept_in(refusal)) == {"a": "2"}


def test_finished_results_are_kept_when_an_open_file_locks_the_folder(tmp_path, monkeypatch):
    write(tmp_path / "out", a="1")
    rename = Path.rename

    def locked(self, target):
        if self.name == "out":
            raise PermissionError(13, "Access is denied")
        return rename(self, target)

    monkeypatch.setattr(Path, "rename", locked)
    with pytest.raises(InputError, match="Close any of its files") as refusal:
        write(tmp_path / "out", a="2")
    assert contents(tmp_path / "out") == {"a": "1"}
    assert kept_in(refusal).name.startswith("out-") and contents(kept_in(refusal)) == {"a": "2"}


@pytest.mark.parametrize("earlier", [True, False])
@pytest.mark.parametrize("name", ["notes.txt", "summary.json"])
def test_a_file_that_the_user_added_or_edited_is_refused(tmp_path, earlier, name):
    out = tmp_path / "out"
    if earlier:
        write(out, **{"summary.json": "ours"})
    out.mkdir(exist_ok=True)
    (out / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        ResultsFolder(out)
    assert (out / name).read_text() == "mine"


def test_a_file_added_during_the_run_survives_and_so_do_the_results(tmp_path):
    out = tmp_path / "out"
    write(out, a="1")
    with pytest.raises(InputError, match="results are in"), ResultsFolder(out).replacing() as draft:
        (draft / "a").write_text("2")
        (out / "mine").write_text("x")
    assert contents(out) == {"a": "1", "mine": "x"}
    assert [contents(kept) for kept in tmp_path.glob("out-*")] == [{"a": "2"}]


def test_the_input_is_never_removed_even_through_a_link(tmp_path):
    write(tmp_path / "out", **{"problem.npz": "x"})
    (tmp_path / "link.npz").symlink_to(tmp_path / "out" / "problem.npz")
    for given in (tmp_path / "out" / "problem.npz", tmp_path / "link.npz"):
        with pytest.raises(InputError, match="holds the input"):
            ResultsFolder(tmp_path / "out", [given])


def test_a_link_to_the_folder_stays_a_link(tmp_path):
    write(tmp_path / "real", a="1")
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write(tmp_path / "link", a="2")
    assert (tmp_path / "link").is_symlink()
    assert contents(tmp_path / "real") == {"a": "2"}


@pytest.mark.parametrize(
    ("out", "reason"),
    [
        (".", "working directory"),
        ("", "working directory"),
        ("..", "working directory"),
        ("../file", "is a file"),
        ("../file/results", "not a writable folder"),
    ],
)
def test_places_that_cannot_be_replaced(tmp_path, monkeypatch, out, reason):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    with pytest.raises(InputError, match=reason):
        ResultsFolder(out)
