import csv
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxwdar.errors import InputError
from jaxwdar.study.settings import Study
from jaxwdar.study.study_file import load_study, study_text
from jaxwdar.study.writing import json_text, write_csv, write_tables

TEXT = """source = "grid/Master.dss"
pv = 'solar\\years'
beta = 0.05
candidates = ["a", 671]
hours = "10-14"
"""


def stored(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return folder / "study.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_paths_are_relative_to_the_file_and_flags_override_it(tmp_path, encoding, newline):
    study = load_study(
        stored(tmp_path, TEXT.replace("\n", newline), encoding), gamma=0.2, hours="9"
    )
    assert study.input_paths == [tmp_path / "grid/Master.dss", tmp_path / "solar/years"]
    assert (study.beta, study.gamma, study.series.hours) == (0.05, 0.2, "9")
    assert study.candidates == ("a", "671")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("epsilom = 0.1", "line 6: 'epsilom' is not a setting. Did you mean 'epsilon'"),
        ("v-max = 1.1", "line 6: .* Did you mean 'v_max'"),
        ("gamma = 2", "line 6: gamma is 2"),
        ('gamma = "0.1"', "line 6: gamma is '0.1': give a finite number"),
        ("gamma = true", "line 6: gamma is True"),
        ("gamma = nan", "line 6: gamma is nan"),
        ("gamma = 0,1", "not TOML.*line 6"),
        ("tilt = 100", "line 6: tilt"),
        ("seed = 1.5", "line 6: seed"),
        ("load = 3", "line 6: load is 3"),
        ('approach = "best"', "line 6: approach is 'best': give one of wdar"),
        ('limits = "voltage,heat"', "line 6: limits"),
        ("[risk]", "line 6: a study file has no tables"),
        ("format_version = 3", "line 6: format_version is 3"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, line, message):
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        load_study(stored(tmp_path, TEXT + line))


def test_a_file_of_version_1_keeps_its_defaults_when_read_and_written_again(tmp_path):
    old = load_study(stored(tmp_path, f"format_version = 1\n{TEXT}"))
    assert (old.series.load_days, old.zones) == ("reused", "none")
    assert load_study(tmp_path / "study.toml", load_days="drawn").series.load_days == "drawn"
    text = study_text(old, tmp_path)
    assert "format_version = 2" in text
    assert load_study(stored(tmp_path, text)).settings() == old.settings() | {"pv": old.pv}
    for head in ("format_version = 2\n", ""):
        new = load_study(stored(tmp_path, head + TEXT))
        assert (new.series.load_days, new.zones) == ("drawn", None)


def test_a_bad_flag_is_not_blamed_on_the_file(tmp_path):
    with pytest.raises(InputError, match=r"^beta is 7"):
        load_study(stored(tmp_path, TEXT), beta=7)


@given(
    beta=st.floats(1e-6, 1),
    names=st.lists(st.text(min_size=1).filter(lambda s: s == s.strip()), min_size=1, max_size=3),
    seed=st.integers(0, 2**62),
)
def test_a_written_study_reads_back_the_same(tmp_path_factory, beta, names, seed):
    folder = tmp_path_factory.mktemp("study")
    study = Study.of(folder.parent / "a b.dss", beta=beta, candidates=names, seed=seed)
    again = load_study(stored(folder, study_text(study, folder)))
    assert again.settings() == study.settings()
    assert again.source.resolve() == study.source


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", " =a", "\ta"]
    write_csv(tmp_path / "a.csv", ["=h", "x"], [[name, np.float64(-1.5)] for name in names])
    with (tmp_path / "a.csv").open(newline="") as stream:
        assert list(csv.reader(stream)) == [["'=h", "x"], *([f"'{n}", "-1.5"] for n in names)]


@given(st.text(min_size=1), st.lists(st.tuples(st.floats(), st.floats()), min_size=1, max_size=3))
def test_the_quick_writer_agrees_with_the_csv_module(tmp_path_factory, name, rows):
    folder, labels = tmp_path_factory.mktemp("csv"), [f"{name},{k}" for k in range(len(rows))]
    write_tables(folder / "a", list("nhxy"), labels, [(name, np.array(rows))])
    write_csv(
        folder / "b", list("nhxy"), [[name, a, *b] for a, b in zip(labels, rows, strict=True)]
    )
    assert (folder / "a").read_bytes() == (folder / "b").read_bytes()


def test_json_is_strict():
    text = json_text({"a": np.array([1.0, np.nan]), "b": {"c": float("inf"), "d": np.True_}})
    assert json.loads(text) == {"a": [1.0, None], "b": {"c": None, "d": True}}
