"""The command, its files and its page."""

import csv
import html
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from report import browser

import jaxwdar
from jaxwdar import InputError, grid
from jaxwdar.cli import main
from jaxwdar.grid.controls.naming import inverter_of
from jaxwdar.report.map_page import map_page

ODD_NAMES = ("</script><img src=x onerror=alert(1)>", "=1+1", "变压器 & \x07", "_" + "long" * 40)
PLACES = {
    "grid": (0, 0),
    "busbar": (0, 0),
    "green": (200, 0),
    "mill": (400, 50),
    "farm": (200, 250),
}
DRIVE = """<pre id="measured"></pre><script>onload = async () => {
  const seen = [];
  for (const {contentDocument: page, contentWindow: frame} of document.querySelectorAll("iframe")) {
    const $ = (id) => page.getElementById(id), canvas = $("feeder");
    const title = () => $("bus").firstChild.textContent;
    const act = async (id, value, event) => {
      $(id).value = value;
      $(id).dispatchEvent(event);
      await null;
      return canvas.toDataURL();
    };
    const found = {names: [], pictures: [canvas.toDataURL()], legends: [$("legend").innerText]};
    found.pictures.push(await act("column", "thermal", new Event("change")));
    found.legends.push($("legend").innerText);
    found.pictures.push(await act("zoom-in", "", new Event("click")));
    for (const text of ["<IMG", "=1", "变", "_long", "n4321"]) {
      await act("search", text, new KeyboardEvent("keydown", {key: "Enter"}));
      found.names.push(title());
      found.width = Math.max(found.width ?? 0, page.documentElement.scrollWidth);
    }
    // The search has put its bus in the middle. Move it aside, choose another, and click on it.
    const box = canvas.getBoundingClientRect();
    const point = async (type, dx) => {
      const at = {clientX: box.left + box.width / 2 + dx, clientY: box.top + box.height / 2};
      canvas.dispatchEvent(new PointerEvent(type, at));
      await null;
    };
    await point("pointerdown", 0);
    for (const type of ["pointermove", "pointerup"]) await point(type, 70);
    frame.choose(JSON.parse($("data").text).buses[0]);
    for (const type of ["pointerdown", "pointerup"]) await point(type, 70);
    page.querySelectorAll("details").forEach((part) => part.open = true);
    seen.push({...found, pictures: new Set(found.pictures).size, clicked: title(),
      panel: $("bus").innerText, images: page.images.length,
      caps: [...page.querySelectorAll(".cap")].map((cell) => cell.title),
      width: Math.max(found.width, page.documentElement.scrollWidth), canvas: box.width});
  }
  measured.textContent = JSON.stringify(seen);
}</script>"""


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def with_places(village, folder, east=0, north=0):
    lines = [f"setbusxy {bus} {x + east} {y + north}" for bus, (x, y) in PLACES.items()]
    text = "\n".join([(village.parent / "Master.dss").read_text(), *lines])
    (folder / "placed.dss").write_text(text)
    return jaxwdar.load_study(village).replace(source=folder / "placed.dss", buses="mill,farm")


def test_the_command_writes_a_folder_that_repeats_itself(
    village, village_map, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(["map", str(village), "--max-kw", "1"]) == 0
    printed, table = capsys.readouterr().out, rows("results/map.csv")
    assert "ignores them: candidates, max_kw" in printed and "synthetic" in printed
    assert [row["bus"] for row in table] == ["busbar", "green", "mill", "farm"]
    assert float(table[3]["pv_kw"]) == approx(village_map["farm"].kw("pv"))
    assert (table[0]["limit"], table[0]["element"]) == ("thermal", "transformer.village")
    june = rows("results/schedules.csv")[3 * 12 + 5]
    assert (june["bus"], june["month"], june["03:00"]) == ("farm", "Jun", "")
    assert float(june["12:00"]) == village_map["farm"].caps_kw[5, 12]
    summary = json.loads(Path("results/summary.json").read_text())
    assert (summary["status"], summary["size"]["buses"]) == ("solved", 4)
    assert not Path("results/map.geojson").exists()
    assert main(["map", "results/study.toml", "--out", "again"]) == 0
    assert rows("again/map.csv") == table
    assert "map" not in jaxwdar.__all__


def test_only_a_known_reference_system_gives_longitude_and_latitude(village, tmp_path):
    study = with_places(village, tmp_path, 500_000, 0)
    local = jaxwdar.map(study)
    placed = replace(
        local, case=replace(local.case, study=local.case.study.replace(crs="EPSG:32631"))
    )
    own, earth = (
        json.loads((jaxwdar.save_results(found, tmp_path / "out") / "map.geojson").read_text())
        for found in (local, placed)
    )
    assert "not longitude and latitude" in own["crs"]["properties"]["name"] and "crs" not in earth
    assert own["features"][1]["geometry"]["coordinates"] == [500_200, 250]
    # The zone's middle is 3° east, where a degree is 111.3 km east and 110.6 km north.
    expected = [3 + 200 / 111_275, 250 / 110_530]
    assert earth["features"][1]["geometry"]["coordinates"] == approx(expected, abs=1e-6)
    assert earth["features"][1]["properties"]["pv_kw"] == local["farm"].kw("pv")
    assert [f["properties"]["to_bus"] for f in earth["features"][2:]] == ["green", "mill", "farm"]
    for crs, complaint in {"EPSG:4326": "outside the area", "here": "no known system"}.items():
        with pytest.raises(InputError, match=complaint):
            jaxwdar.map(study, crs=crs)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"buses": "frm"}, "not an energised load or bus.*farm"),
        ({"buses": "farm,Farm"}, "named twice"),
        ({"buses": "farm.7"}, "distinct energised phases"),
        ({"kind": "load", "inverter": "ieee1547"}, "inverter is for new PV"),
        ({"inverter": "smart"}, "give ieee1547, as4777"),
        ({"crs": "EPSG:4326"}, "no bus has coordinates"),
        ({"source": "problem.npz"}, "no buses to map"),
        ({"hours": "0-1"}, "no sun"),
    ],
)
def test_bad_settings_are_named(village, settings, complaint):
    with pytest.raises(InputError, match=complaint):
        jaxwdar.map(jaxwdar.load_study(village).replace(**settings))


def test_a_curve_file(tmp_path):
    path = tmp_path / "curve.toml"
    path.write_text("volt_var = [[1.02, 0], [1.08, -0.44]]\nvar_range = [-0.3, 0.3]")
    assert inverter_of(str(path)) == grid.Inverter(
        ((1.02, 0), (1.08, -0.44)), var_range=(-0.3, 0.3)
    )
    for text, complaint in {
        "volt_var = [[230, 0], [253, -0.4]]": "in p.u.",
        "volt_var = 3": "a list of points",
        "power_factor = nan": "a finite number",
        "power_factor = 0.9\nvoltvar = 1": "'voltvar' is not a key",
        "power_factor = 0.9\nformat_version = 2": "upgrade",
        "volt_var = [": "not TOML",
        "": "there is no volt_var",
    }.items():
        path.write_text(text)
        with pytest.raises(InputError, match=f"curve.toml: .*{complaint}"):
            inverter_of(str(path))


def large(found, count=5000):
    """A made-up map of a comb of buses, the first of which have awkward names."""
    feeder, model = found.case.network.feeder, found["farm"]
    names = [*ODD_NAMES, *(f"n{k}" for k in range(len(ODD_NAMES), count))]
    buses, branches, entries = {}, [], []
    for k, name in enumerate(names):
        buses[name] = replace(feeder.buses["farm"], name=name, xy=(k // 70 * 10.0, k % 70 * 10.0))
        if k:
            branches.append(grid.Branch(f"line.{k}", names[k - (1 if k % 70 else 70)], name))
        figures = {
            key: replace(one, kw=1 + k % (50 + len(key))) for key, one in model.figures.items()
        }
        figures["voltage"] = replace(figures["voltage"], element=ODD_NAMES[0])
        entries.append(replace(model, name=name, bus=name, connection=name, figures=figures))
    feeder = replace(feeder, buses=buses, branches=tuple(branches), source_bus=names[0])
    case = replace(
        found.case, name=ODD_NAMES[0], network=replace(found.case.network, feeder=feeder)
    )
    return replace(found, case=case, buses=tuple(entries))


def test_names_stay_text_in_the_tables(village_map, tmp_path):
    folder = jaxwdar.save_results(large(village_map, 6), tmp_path / "out")
    assert [
        rows(folder / name)[k]["bus"] for name, k in (("map.csv", 1), ("schedules.csv", 12))
    ] == ["'=1+1"] * 2
    page = (folder / "report.html").read_text("utf-8")
    assert (
        "<img" not in page
        and page.count("</script>") == 2
        and "//" not in re.sub(r"(?s)<script>.*", "", page)
    )


@pytest.mark.skipif(browser.CHROMIUM is None, reason="Chromium is not installed")
def test_the_page_of_5000_buses_works_at_desktop_and_phone_width(village_map, tmp_path):
    page, widths = map_page(large(village_map), "jaxwdar map"), (1280, 360)
    frames = "".join(browser.frame(page, width) for width in widths)
    dom = browser.chromium(tmp_path, frames + DRIVE, "--dump-dom")
    seen = json.loads(html.unescape(re.search('<pre id="measured">(.*?)</pre>', dom, re.S)[1]))
    cap = np.format_float_positional(village_map["farm"].caps_kw[5, 12], trim="-")
    for view, width in zip(seen, widths, strict=True):
        assert width / 2 < view["canvas"] <= view["width"] <= width
        assert view["pictures"] == 3 and view["legends"][0] != view["legends"][1]
        assert view["names"] == [f"Bus {name}" for name in (*ODD_NAMES, "n4321")]
        assert view["clicked"] == "Bus n4321" and not view["images"]
        assert f"the upper voltage limit at {ODD_NAMES[0]}" in view["panel"]
        assert len(view["caps"]) == 288 and view["caps"][5 * 24 + 12] == f"Jun 12:00: {cap} kW"
