import base64
import json
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from made_runs import circle, history, made_run
from pytest import approx

from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.text.tum import read_trajectory, write_trajectory
from msnav.results import publish, report
from msnav.results.folder import result_folder
from msnav.results.publish import summary
from msnav.settings import Settings

ODD_NAME = '=<script>alert("x")</script> & $\\frac$'


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def write_run(run, reference, out, notes=()):
    with result_folder(out, (), False) as folder:
        folder.notes += notes
        return publish.write_run(run, reference, folder)


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    run, reference = made_run(name=ODD_NAME, partial=True)
    run.counts["<i>.used"] = 3
    run.calibration["<u>"] = {"value": 1.0, "sigma": None}
    return folder, write_run(
        run, replace(reference, simulated=True, independent=False), folder, ["<b>topic</b>"]
    )


def test_the_folder_holds_every_file_and_nothing_else(written):
    folder, metrics = written
    names = ["fused.tum", "ins.tum", "lidar.tum", "fused.csv", "metrics.json", "report.html", "config.yaml"]
    names += [f"smoothed.{kind}" for kind in ("tum", "csv", "sbet", "smrmsg", "geojson")]
    assert {path.name for path in folder.iterdir()} == {*names, "PARTIAL", ".msnav-result.json"}
    assert strict_json(folder / "metrics.json") == metrics
    assert load_settings(folder / "config.yaml").model_dump() == Settings().model_dump()


def test_metrics_describe_the_run(written):
    _, metrics = written
    assert (metrics["format_version"], metrics["partial"], metrics["gps_week"]) == (1, True, 2288)
    assert metrics["timing_ms"]["lidar_per_scan"] == 7.5
    assert metrics["origin"] == approx({"latitude_deg": 49, "longitude_deg": 8.4, "height_m": 115})
    assert metrics["distance_m"] == approx(400, rel=1e-3)
    assert metrics["calibration"]["odometer_scale"]["value"] == [1.02, None]
    assert "0.500 m horizontal" in summary(metrics)


def test_the_report_is_offline_and_keeps_names_as_text(written):
    page = Parsed(written[0] / "report.html")
    assert not page.tags & {"script", "i", "u", "link", "iframe"}
    assert all(text in page.text for text in (ODD_NAME, "<b>topic</b>", "<i>.used", "<u>"))
    pictures = [link for link in page.links if not link.startswith("#")]
    assert len(pictures) == 6
    for link in pictures:
        assert (
            ElementTree.fromstring(base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))).tag[-3:]
            == "svg"
        )


def test_report_and_summary_say_what_limits_the_figures(written):
    for text in (Parsed(written[0] / "report.html").text, summary(written[1])):
        assert all(word in text for word in ("Partial", "Simulated", "not independent"))


def test_geojson_is_longitude_latitude_height(written):
    (feature,) = strict_json(written[0] / "smoothed.geojson")["features"]
    assert feature["geometry"]["coordinates"][0] == approx([8.4, 49.0, 114.94], abs=1e-6)
    assert feature["properties"]["name"] == ODD_NAME


def test_one_pose_with_no_place_and_no_reference_still_gives_a_report(tmp_path):
    one = history(circle(0))
    run, _ = made_run(frame=None, fused=one, smoothed=one, tracks={}, timing_ms={})
    metrics = write_run(
        replace(run, scan=replace(run.scan, points=np.full_like(run.scan.points, np.nan))), None, tmp_path
    )
    assert (metrics["origin"], metrics["accuracy"], metrics["partial"]) == (None, {}, False)
    assert metrics["notes"] == ["No SBET or GeoJSON was written, as nothing said where on Earth the run was."]
    assert (
        (tmp_path / "smoothed.csv").read_text().splitlines()[1].startswith("1700000000.123456789,,,,10.0000,")
    )
    text = Parsed(tmp_path / "report.html").text
    assert "no reference" in text
    assert "Partial" not in text


def test_a_failing_report_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "build_report", lambda *_: 1 / 0)
    run, reference = made_run()
    write_run(run, reference, tmp_path)
    np.testing.assert_array_equal(read_trajectory(tmp_path / "fused.tum").stamps, run.fused.trajectory.stamps)
    assert strict_json(tmp_path / "metrics.json")["accuracy"]["fused"]["up_m"]["rmse"] == approx(0.6)
    assert "could not be made" in Parsed(tmp_path / "report.html").text


def test_an_interrupted_folder_says_that_it_is_partial(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(publish, "write_geojson", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_run(*made_run(), tmp_path / "out")
    assert strict_json(tmp_path / "out.partial/metrics.json")["partial"] is True
    assert len(read_trajectory(tmp_path / "out.partial/fused.tum")) == 401


def test_a_run_with_no_pose_is_refused(tmp_path):
    run, _ = made_run()
    empty = replace(run.fused, trajectory=run.fused.trajectory.select(slice(0)))
    with pytest.raises(InputError, match="no pose"):
        write_run(replace(run, fused=empty), None, tmp_path)


def test_evaluate_gives_a_folder_the_figures_of_its_run(written, tmp_path, msnav):
    folder, metrics = written
    write_trajectory(tmp_path / "truth.tum", circle())
    figures = json.loads(msnav("evaluate", folder, tmp_path / "truth.tum", "--json").stdout)
    assert figures["reference"] == metrics["reference"]
    for key in ("horizontal_m", "within_3_sigma"):
        assert figures["accuracy"]["fused"][key] == approx(metrics["accuracy"]["fused"][key], abs=1e-5)
