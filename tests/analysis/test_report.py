"""The report, in a real browser if Chromium is installed."""

import dataclasses
import datetime
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import hsjax
from hsjax import data
from hsjax.analysis import bundle
from hsjax.analysis.report import Report

HOSTILE = "<img src=x onerror=alert(1)></script> $rows & 심음.wav"


@pytest.fixture(scope="module")
def results():
    heart = data.simulate(0, seconds=20, murmur="holosystolic")
    return {
        "10.wav": hsjax.analyze(data.simulate(1, heart_rate=100)),
        HOSTILE: hsjax.analyze(heart),
        "9.wav": hsjax.analyze(data.simulate(2, heart_rate=55, sample_rate=1000)),
        "flat.wav": hsjax.analyze(np.zeros(4000), sample_rate=2000),
        "bad.wav": hsjax.InputError("bad.wav: <b>not</b> audio"),
    }


def render(results):
    report = Report(bundle.shipped(), "", n_files=len(results))
    for name, result in results.items():
        report.add(Path(name), result)
    return report.render()


@pytest.fixture
def visit(tmp_path):
    chromium = shutil.which("chromium") or pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        page, faults = browser.new_page(offline=True), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))

        def open_page(text, width=1200):
            (tmp_path / "report.html").write_text(text, encoding="utf-8")
            page.set_viewport_size({"width": width, "height": 800})
            page.goto((tmp_path / "report.html").as_uri())
            return page

        yield open_page
        browser.close()
    assert not faults


def names(page):
    return page.locator("tbody th:visible").all_text_contents()


def test_it_counts_filters_sorts_and_plays(results, visit):
    page = visit(render(results))
    totals = page.locator("#totals button")
    assert totals.all_text_contents() == [
        "5 files",
        "1 present",
        "2 absent",
        "1 unknown",
        "1 with warnings",
        "1 unread",
    ]
    for fact in datetime.date.today().isoformat(), hsjax.__version__, "shipped murmur model", "<b>not</b> audio":
        expect(page.locator("body")).to_contain_text(fact)
    totals.get_by_text("with warnings").click()
    assert names(page) == ["9.wav"] and not page.locator("b.absent:visible").count()
    expect(page.locator("tbody tr:visible")).to_contain_text("holds nothing above 500 Hz")
    totals.first.click()
    page.get_by_role("button", name="Heart rate").click()
    assert names(page) == ["10.wav", HOSTILE, "9.wav", "flat.wav", "bad.wav"]
    page.get_by_role("button", name="Heart rate").click()
    assert names(page) == ["9.wav", HOSTILE, "10.wav", "flat.wav", "bad.wav"]
    page.get_by_role("searchbox").fill("HOLO")
    assert names(page) == [HOSTILE]

    page.locator(".overview canvas:visible").click()
    page.wait_for_function("() => document.querySelector('audio').currentTime > 10.2")
    assert page.evaluate("document.querySelector('audio').duration") == pytest.approx(20)
    samples = page.evaluate("[...unpack(packedOf(player.row)).samples]")
    assert np.corrcoef(samples, results[HOSTILE].audio)[0, 1] > 0.999


def test_it_fits_a_phone_and_a_thousand_files_work(results, visit):
    many = {f"{'long_name' * 9}{number}.wav": results["10.wav"] for number in range(999)}
    page = visit(render(many | {HOSTILE: results[HOSTILE]}), width=360)
    page.get_by_role("combobox").select_option(label="Probability")
    page.locator("tbody button").first.click()
    expect(page.locator("tbody th").first).to_have_text(HOSTILE)
    assert page.locator(".player canvas").bounding_box()["width"] > 300
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_hundred_long_recordings_stay_small(results):
    short = results[HOSTILE]
    segments = np.array([[0, 200, 1]])
    long = dataclasses.replace(
        short, audio=np.tile(short.audio, 10), murmur_frames=np.tile(short.murmur_frames, 10), segments=segments
    )
    assert len(render({f"{number}.wav": long for number in range(100)}).encode()) < 25e6
