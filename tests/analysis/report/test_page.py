"""The report, in a real browser if Chromium is installed."""

import dataclasses
import datetime
import functools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import hsjax
from hsjax import data, transforms
from hsjax.analysis.model import bundle
from hsjax.analysis.report.page import Report, packing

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


@pytest.fixture(autouse=True)
def pack_each_analysis_once(monkeypatch):
    monkeypatch.setattr(packing, "pack", functools.cache(packing.pack))


def render(results, n_files=0):
    report = Report(bundle.shipped(), "", n_files=n_files or len(results))
    for name, result in results.items():
        report.add(Path(name), result)
    return report.render()


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture
def visit(browser, tmp_path):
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
    page.close()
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


def test_the_player_opens_on_a_phones_screen(results, visit):
    page = visit(render(results), width=360)
    page.set_viewport_size({"width": 360, "height": 600})
    page.locator("tbody button").first.evaluate("button => button.scrollIntoView(false)")
    page.locator("tbody button").first.click()
    for part in "audio", ".player canvas":
        expect(page.locator(part)).to_be_in_viewport(ratio=1)


def test_an_excerpt_keeps_the_recordings_time_and_what_is_missing_is_grey_and_does_not_play(results, visit):
    whole = results[HOSTILE]
    late = dataclasses.replace(whole, murmur_frames=(np.abs(np.arange(1000) - 624.5) < 125).astype(np.float32))
    page = visit(render({"a.wav": late}, n_files=10_000))  # It holds the five seconds from 10 s.
    overview, audio = page.locator(".overview canvas"), page.locator("audio")

    def click(seconds):
        overview.click(position={"x": overview.bounding_box()["width"] * seconds / 20, "y": 9})

    click(3.5)
    expect(page.locator(".excerpt")).to_have_text(
        "0:03 cannot be played. The page holds only the sound from 0:10 to 0:15."
    )
    expect(audio).to_have_js_property("duration", 20)
    assert audio.evaluate("a => [a.paused, a.currentTime]") == [True, 10]
    alphas = overview.evaluate(
        "c => [.2, .74, .9].map(x => c.getContext('2d').getImageData(x * c.width, 0, 1, 1).data[3])"
    )
    assert alphas[0] == alphas[2] > 100 > alphas[1]
    read = "async () => [...new Int16Array(await wavOf(unpack(packedOf(rows[0]))).arrayBuffer(), 44)].join()"
    before, held, after = np.split(np.array(page.evaluate(read).split(","), int)[::4], [20_000, 30_000])
    assert not before.any() and not after.any() and np.corrcoef(held, whole.audio[20_000:30_000])[0, 1] > 0.99
    click(14.4)
    assert audio.evaluate("a => a.currentTime") > 14.3
    page.wait_for_function(
        "() => (a => a.paused && Math.abs(a.currentTime - 15) < 0.03)(document.querySelector('audio'))"
    )


def test_names_stand_out_and_the_filter_matches_from_the_start_of_a_word(results, visit):
    regular, uneven = results["10.wav"], dataclasses.replace(results[HOSTILE], rhythm="irregular")
    page = visit(
        render({"/study/wav/501_AV.wav": regular, "/study/wav/502_MV.wav": uneven, "/study/b/leftAv(2).wav": uneven})
    )
    first, second, third = everything = names(page)
    assert [Path(name) for name in everything] == list(
        map(Path, ["wav/501_AV.wav", "wav/502_MV.wav", "b/leftAv(2).wav"])
    )
    expect(page.locator("#folder")).to_contain_text("study")
    for text, expected in {
        "AV": [first, third],
        "regular": [first],
        "irregular systolic": [second, third],
        "02_m": [second],
        "(2": [third],
        ".wav": everything,
    }.items():
        page.get_by_role("searchbox").fill(text)
        assert names(page) == expected, text


def test_back_restores_the_controls_and_the_table(results, visit):
    page = visit(render(results), width=600)
    page.locator("#totals .absent").click()
    page.get_by_role("searchbox").fill("wav")
    page.get_by_role("combobox").select_option(label="File")
    page.goto("about:blank")
    page.go_back()
    expect(page.get_by_role("searchbox")).to_have_value("wav")
    expect(page.get_by_role("combobox")).to_have_value("0")
    expect(page.locator("#totals .absent")).to_have_attribute("aria-pressed", "true")
    assert names(page) == ["9.wav", "10.wav"]


def test_only_a_present_murmur_is_marked_and_the_player_shows_the_cycle(results, visit):
    present = results[HOSTILE]
    page = visit(render({murmur: dataclasses.replace(present, murmur=murmur) for murmur in ("absent", "present")}))
    pixels = "c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"
    has_pink = """c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(
        (red, at, all) => at % 4 == 0 && red == 0xc2 && all[at + 1] == 0x18 && all[at + 2] == 0x5b)"""
    for row, is_present in enumerate([False, True]):
        page.locator("tbody button").nth(row).click()
        assert page.locator(".overview canvas").nth(row).evaluate(has_pink) == is_present
        assert page.locator(".player canvas").evaluate(has_pink) == is_present
        assert ("murmur" in page.locator(".keys").inner_text()) == is_present
    expect(page.locator(".player svg")).to_contain_text(re.compile("25 Hz.*800 Hz.*S1.*systole.*S2.*diastole"))
    brightness = np.reshape(page.locator(".cycle canvas").first.evaluate(pixels), (11, 20, 4)).sum(axis=2)
    cycle = transforms.cycle_average(present.audio, present.segments, sample_rate=2000)
    assert np.corrcoef(brightness[::-1].ravel(), cycle.ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_a_hundred_long_recordings_stay_small(results):
    short = results[HOSTILE]
    segments = np.array([[0, 200, 1]])
    long = dataclasses.replace(
        short, audio=np.tile(short.audio, 10), murmur_frames=np.tile(short.murmur_frames, 10), segments=segments
    )
    assert len(render({f"{number}.wav": long for number in range(100)}).encode()) < 25e6
