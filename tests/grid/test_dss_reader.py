"""A `.dss` file is a program: reading one must find everything and run nothing."""

import contextlib
import os

import numpy as np
import opendssdirect
import pytest
from grid.circuits import LINE, LOAD, SOURCE, B, opendss
from hypothesis import given
from hypothesis import strategies as st

from jaxwdar.errors import InputError
from jaxwdar.grid import files, operating_script, place_units, read_feeder
from jaxwdar.grid.opendss import reader
from jaxwdar.grid.opendss.syntax import Word, quote, split
from jaxwdar.grid.opendss.words import PROPERTIES, split_words


def same(first, second):
    return (
        first.nodes == second.nodes
        and (first.admittance != second.admittance).nnz == 0
        and np.array_equal(first.load_kw, second.load_kw)
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "include",
    [r"redirect sub\codes.dss", r'Compile "C:\Users\Me\SUB\codes.DSS"', "redir (sub/Codes)"],
)
def test_windows_paths_are_found(read, tmp_path, include):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "Codes.dss").write_text(LINE + r"redirect ..\My Loads.txt")
    (tmp_path / "my loads.TXT").write_text(LOAD)
    assert same(read(SOURCE + include), read(B + LOAD))


def test_reading_writes_nothing_and_loads_nothing(read, tmp_path):
    text = (
        B + LOAD + f"solve\nshow voltages\nexp voltages {tmp_path}/out.csv\nsave circuit\n"
        f"sa circuit dir={tmp_path}\nset recorder=yes tracecontrol=yes\n"
        "new loadshape.s npts=2 mult=[1 2] act=dblsave\n"
        "new generator.g bus1=a kw=1 userm=none.so shaftm=none.so debug=yes\n"
        "new storage.b bus1=a dynadll=none.so\n"
    )
    (tmp_path / "master.dss").write_text(text)
    before, here = contents(tmp_path), sorted(os.listdir())
    feeder = read(text)
    assert (contents(tmp_path), sorted(os.listdir())) == (before, here)
    assert not any("none.so" in command.text for command in feeder.script.commands)
    notes = " ".join(feeder.notes)
    assert all(word in notes for word in ("show, export, save", "usermodel", "storage b"))


def test_a_fault_is_left_out_of_the_model_and_of_its_script(read):
    feeder = read(B + LOAD + "new fault.short bus1=a.1 phases=1\n")
    assert same(feeder, read(B + LOAD))
    assert not any("fault.short" in command.text for command in feeder.script.commands)
    assert any("fault short" in note for note in feeder.notes)


def test_a_relative_path_reads_twice(tmp_path, monkeypatch):
    (tmp_path / "feeder").mkdir()
    (tmp_path / "feeder" / "master.txt").write_text(B + LOAD)
    monkeypatch.chdir(tmp_path)
    assert same(read_feeder("feeder/master.txt"), read_feeder("feeder/master.txt"))
    assert os.getcwd() == str(tmp_path)


def test_the_users_own_engine_is_left_alone(read):
    opendssdirect.Text.Commands("clear\nnew circuit.mine")
    read(B)
    assert opendssdirect.Circuit.Name() == "mine"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(tmp_path, encoding):
    path = tmp_path / "master.dss"
    path.write_bytes((B + LOAD.replace("house", "Café")).replace("\n", "\r\n").encode(encoding))
    assert read_feeder(path).loads[0].name == "café"


@pytest.mark.parametrize(
    "text",
    [
        "NEW object=LOAD.House 3 a 12.47 300 1",
        "new load.house bus = a, kv = 12.47 // kw=1\n~kw=(100 3 *) kvar=0 ! kw=2",
        "new load.house bus1=a\n/* old\nnew load.other bus1=a\n*/\nmore kw=300",
        "new load.house bus1=a\nLoad.house.kW=300",
        "new load.house bus1=a\nbatchedit load.^ho kw=300",
        "var @size=300 @at=a\nnew load.house bus1=@at.1.2.3 kw=@size",
        "new load.house bus1=a kw=1\nnew load.house kw=300",
        "new load.old bus1=a kw=300\nnew load.house like=old bus1=a\ndisable load.old",
        "new load.old bus1=a\nclear\n" + B + LOAD,
    ],
)
def test_spellings(read, text):
    assert same(read(B + text), read(B + LOAD))


@pytest.mark.parametrize(
    "shape",
    [
        "npts=3 minterval=30 mult=(file=Plain.csv)",
        "minterval=30 mult=[file=wide.csv, col=2, header=yes]",
        "npts=8760 minterval=30 csvfile=plain.csv",
        "npts=3 minterval=30 mult=(sngfile=shape.sng)",
    ],
)
def test_load_shapes_from_files(read, tmp_path, shape):
    (tmp_path / "plain.csv").write_text("0.5\n1\n0.25\n")
    (tmp_path / "wide.csv").write_text("hour,share\n1,0.5\n2,1\n3,0.25\n")
    np.array([0.5, 1, 0.25], dtype="<f4").tofile(tmp_path / "shape.sng")
    feeder = read(B + f"new loadshape.day {shape}\n" + LOAD + "~ daily=day")
    assert feeder.loads[0].shape.step_hours == 0.5
    assert feeder.loads[0].shape_kw.tolist() == [150, 300, 75]
    assert not any("file" in command.text for command in feeder.script.commands)
    script = operating_script(place_units(feeder), [0.0], [0.0], [75.0])
    assert "mult=[" not in script
    assert opendss(script).Circuit.TotalPower()[0] == pytest.approx(-75, abs=0.1)


def test_coordinates(read, tmp_path):
    (tmp_path / "xy.csv").write_text("bus,x,y\nA, 3, 4\n")
    feeder = read(B + "buscoords XY.csv\nbuscoords missing.csv")
    assert (feeder.buses["a"].xy, feeder.buses["s"].xy) == ((3, 4), None)
    assert [(b.from_bus, b.to_bus) for b in feeder.branches] == [("s", "a")]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("redirect missing.dss", "cannot find"),
        ("redirect MASTER.dss", "includes itself"),
        ("nwe load.l", "not an OpenDSS command"),
        ("new laod.l", "not an OpenDSS element"),
        ("new load.l bus1=a kwatt=3", "no property"),
        ("new load.l bus1=a kw=2,5", "decimal comma"),
        ("new load.l bus1=a kw=many", "many"),
        ("new load.l bus1=a kw=nan", "nan"),
        ("new load.l bus1=a phases=1000000", "phases"),
        ("new load.l bus1=a kw=@size", "@size"),
        ("new line.l bus1=a bus2=b linecode=none", "none"),
        ("edit load.none kw=1", "not defined"),
        ("remove line.sa", "not supported"),
    ],
)
def test_errors_name_the_file_and_line(read, line, message):
    with pytest.raises(InputError, match=rf"master\.dss, line 3: .*{message}"):
        read(SOURCE + LINE + line)


@pytest.mark.parametrize("text", ["", LOAD, "\x00\x01\x02 binary"])
def test_a_file_that_is_no_master(read, text):
    with pytest.raises(InputError, match=r"master\.dss"):
        read(text)


def test_an_element_without_impedance(read):
    with pytest.raises(InputError, match=r"(?i)master\.dss.*line.*\bz\b"):
        read(B + "new line.z bus1=a bus2=b r1=0 x1=0 r0=0 x0=0")


def test_limits_on_depth_and_size(read, tmp_path, monkeypatch):
    for level in range(reader.MAX_INCLUDE_DEPTH + 2):
        (tmp_path / f"{level}.dss").write_text(f"redirect {level + 1}.dss")
    with pytest.raises(InputError, match="deep"):
        read("redirect 0.dss")
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read(B)


@given(st.text(alphabet="ab1 .,!/=@\"'()[]{}\n", min_size=1).map(str.strip).filter(bool))
def test_a_quoted_value_stays_one_value(value):
    try:
        quoted = quote(value, "here")
    except InputError:
        assert set(value) & set("=@\n") or set(value) >= set("]\"')}")
    else:
        assert split(f"a={quoted} b=2") == [Word("a", " ".join(value.split())), Word("b", "2")]


@pytest.mark.parametrize("kind", PROPERTIES)
def test_properties_are_in_the_engines_order(kind):
    engine = opendss("clear\nnew circuit.c\nsolve")
    # A control complains that it has nothing to control, but is made all the same.
    with contextlib.suppress(opendssdirect.DSSException):
        engine.Text.Command(f"new {kind}.probe")
    known = split_words(PROPERTIES[kind])
    assert tuple(name.lower() for name in engine.Element.AllPropertyNames()) == known
