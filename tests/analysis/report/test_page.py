"""The report, in a real browser if Chromium is installed."""

import base64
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
from hsjax import transforms
from hsjax.analysis.model import bundle
from hsjax.analysis.report.marks import FINDING_NAMES
from hsjax.analysis.report.page import Report, packing

HOSTILE = "<img src=x onerror=alert(1)></script> $rows & 심음.wav"
PINK, BLUE = (0xC2, 0x18, 0x5B), (0x12, 0x40, 0x8F)


@pytest.fixture(scope="module")
def results(known):
    return {
        "10.wav": known(heart_rate=100),
        HOSTILE: known("present", seconds=20),
        "9.wav": known(heart_rate=55, warnings=["it holds nothing above 500 Hz, which can hide a murmur"]),
        "flat.wav": hsjax.analyze(np.zeros(4000), sample_rate=2000),
        "bad.wav": hsjax.InputError("bad.wav: <b>not</b> audio"),
    }


@pytest.fixture(scope="module")
def study(known, results):
    """What a model with findings gives."""
    partial = {"murmur_span_s": (12.0, 16.0), "murmur_probability": 0.05, "warnings": ["from 12 to 16 s a murmur"]}
    return {
        "well.wav": known(found=[], murmur_probability=0.2),
        "gallop.wav": known(found=["s3"]),
        "flat.wav": results["flat.wav"],
        "part.wav": known(seconds=20, found=[], **partial),
        "stenosis.wav": known("present", found=["opening_snap", "diastolic_murmur"], murmur_timing="mid-diastolic"),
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


def assert_filters(page, expected_names):
    for text, expected in expected_names.items():
        page.get_by_role("searchbox").fill(text)
        assert names(page) == expected, text


def columns_of_colour(canvas, colour):
    """Returns the shares of a canvas's width at which it has an RGB colour."""
    script = """(c, rgb) => {
        const all = c.getContext('2d').getImageData(0, 0, c.width, c.height).data, found = new Set();
        for (let at = 0; at < all.length; at += 4) {
            if (rgb.every((value, k) => all[at + k] == value)) found.add(at / 4 % c.width);
        }
        return [...found].map(x => (x + 0.5) / c.width);
    }"""
    return np.sort(canvas.evaluate(script, list(colour)))


def test_it_counts_filters_sorts_and_plays(results, visit):
    page = visit(render(results))
    totals = page.locator("#totals button")
    assert totals.all_text_contents() == [
        "5 files",
        "1 present",
        "2 absent",
        "1 unknown",
        "2 with warnings",
        "1 unread",
    ]
    for fact in datetime.date.today().isoformat(), hsjax.__version__, "shipped findings model", "<b>not</b> audio":
        expect(page.locator("body")).to_contain_text(fact)
    assert not page.get_by_role("button", name="Findings").count()
    totals.get_by_text("with warnings").click()
    assert sorted(names(page)) == ["9.wav", "flat.wav"] and not page.locator("b.absent:visible").count()
    expect(page.locator("tbody tr:visible", has_text="9.wav")).to_contain_text("holds nothing above 500 Hz")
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
    page.locator("tbody th button").first.click()
    expect(page.locator("tbody th").first).to_have_text(HOSTILE)
    assert page.locator(".player canvas").bounding_box()["width"] > 300
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_player_opens_on_a_phones_screen(results, visit):
    page = visit(render(results), width=360)
    page.set_viewport_size({"width": 360, "height": 600})
    page.locator("tbody th button").first.evaluate("button => button.scrollIntoView(false)")
    page.locator("tbody th button").first.click()
    for part in ".transport", ".player canvas":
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
        "3.5 s cannot be played. The page holds only the sound from 10.0 to 15.0 s."
    )
    expect(audio).to_have_js_property("duration", 5)
    assert audio.evaluate("a => a.paused && !a.controls") and page.locator(".clock").inner_text() == "10.0 s"
    alphas = overview.evaluate(
        "c => [.2, .74, .9].map(x => c.getContext('2d').getImageData(x * c.width, 0, 1, 1).data[3])"
    )
    assert alphas[0] == alphas[2] > 100 > alphas[1]
    read = "async () => [...new Int16Array(await wavOf(unpack(packedOf(rows[0]))).arrayBuffer(), 44)].join()"
    held = np.array(page.evaluate(read).split(","), int)[::4]
    assert np.corrcoef(held, whole.audio[20_000:30_000])[0, 1] > 0.99
    page.get_by_role("slider").fill("12.5")
    page.get_by_label("Half speed").check()
    assert audio.evaluate("a => [a.currentTime, a.playbackRate]") == [2.5, 0.5]
    page.get_by_label("Half speed").uncheck()
    page.get_by_role("button", name="Play").click()
    page.get_by_role("button", name="Pause").click()
    click(14.4)
    assert audio.evaluate("a => a.currentTime") > 4.3
    expect(page.locator(".transport")).to_contain_text(re.compile(r"Play\s*15\.0 s"))

    assert not re.search(r"\d:\d\d", page.locator("table").inner_text())
    ticks, box = page.locator(".ticks span").all(), overview.bounding_box()
    assert [tick.inner_text() for tick in ticks] == ["0 s", "5 s", "10 s", "15 s"]
    seconds = [20 * (tick.bounding_box()["x"] - box["x"]) / box["width"] for tick in ticks]
    assert seconds == pytest.approx([0, 5, 10, 15], abs=0.1)


@pytest.mark.parametrize("span", [(0, 3), (12, 16), (9, 19), (17, 20)])
def test_the_excerpt_holds_the_murmur_that_a_warning_names_though_another_part_is_noisier(known, span):
    noise = np.float32(np.abs(np.arange(1000) - 300) < 100)
    packed = packing.pack(known(seconds=20, murmur_frames=noise, murmur_span_s=span), 5)
    assert len(base64.b64decode(packed["samples"])) == 10_000
    assert min(packed["start"] + 5, span[1]) - max(packed["start"], span[0]) == pytest.approx(min(5, span[1] - span[0]))


def test_a_partial_murmur_is_ranked_drawn_and_opened_as_a_murmur(study, visit):
    page = visit(render(study))
    page.get_by_role("button", name="Murmur", exact=True).click()
    assert names(page) == ["stenosis.wav", "part.wav", "flat.wav", "well.wav", "gallop.wav"]
    page.get_by_role("button", name="Probability").click()
    assert names(page) == ["stenosis.wav", "part.wav", "well.wav", "gallop.wav", "flat.wav"]
    page.get_by_role("button", name="1 with a partial murmur").click()
    expect(page.locator("tbody tr:visible")).to_contain_text(re.compile("part.wav.*absent but for one part.*0.05"))
    page.get_by_role("button", name="part.wav").click()
    expect(page.locator(".clock")).to_have_text("12.0 s")
    page.get_by_role("slider").fill("0")  # The blue of the close-up's place would tint the pink.
    assert 20 * columns_of_colour(page.locator(".overview canvas:visible"), PINK)[[0, -1]] == pytest.approx(
        [12, 16], abs=0.2
    )
    assert not len(columns_of_colour(page.locator(".player canvas"), PINK))
    page.get_by_role("slider").fill("12")
    assert len(columns_of_colour(page.locator(".player canvas"), PINK))


def test_findings_are_named_sorted_filtered_and_drawn_where_they_sound(study, visit):
    page = visit(render(study))
    assert page.locator("td.findings").all_inner_texts() == [
        "none",
        "S3",
        "–",
        "none",
        "opening snap, diastolic murmur",
    ]
    page.get_by_role("button", name="Findings", exact=True).click()
    everything = names(page)
    assert everything == ["stenosis.wav", "gallop.wav", "well.wav", "part.wav", "flat.wav"]
    stenosis = ["stenosis.wav"]
    assert_filters(
        page, {"s3": ["gallop.wav"], "S4": [], "Opening snap": stenosis, "mid-dia": stenosis, "systolic": []}
    )
    assert_filters(page, {"murmur": [*stenosis, "part.wav"], "no murmur s3": ["gallop.wav"], "3": [], "": everything})
    page.get_by_role("button", name="2 with findings").click()
    assert names(page) == ["stenosis.wav", "gallop.wav"]

    page.get_by_role("button", name="gallop.wav").click()
    assert page.locator(".probabilities li").all_inner_texts() == [
        "S3 0.80",
        *(f"{name} 0.10" for name in ("S4", "click", "opening snap", "systolic murmur", "diastolic murmur")),
    ]
    canvas, is_high = page.locator(".player canvas"), study["gallop.wav"].finding_frames["s3"] > 0
    seconds = canvas.evaluate("c => c.clientWidth / PIXELS_PER_SECOND")
    drawn = np.unique((50 * seconds * columns_of_colour(canvas, BLUE)).astype(int))
    assert len(drawn) > 5 and drawn.tolist() == np.flatnonzero(is_high[: round(50 * seconds)]).tolist()
    image, name = page.locator("svg image").bounding_box(), page.locator(".mark text")
    assert name.all_text_contents() == ["S3"]
    for box in name.bounding_box(), page.locator(".mark path").bounding_box():
        column = 20 * (box["x"] + box["width"] / 2 - image["x"]) / image["width"]
        assert column == pytest.approx(13 + 0.3 * 7, abs=0.3)  # Diastole is the seven columns from 13.
    assert name.bounding_box()["y"] >= page.locator(".player svg").bounding_box()["y"]


def test_names_have_room_and_the_order_shows_at_every_width_and_in_print(study, visit):
    page = visit(render(study))
    is_inside = "b => b.getBoundingClientRect().right <= b.parentNode.getBoundingClientRect().right"
    for media, width in [("print", 690), *(("screen", width) for width in (1400, 1280, 1024, 1000, 880, 704))]:
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        letters = page.locator("tbody th").first.evaluate(
            "c => c.clientWidth / parseFloat(getComputedStyle(c).fontSize)"
        )
        assert letters > 10 and page.evaluate("document.documentElement.scrollWidth") <= width, (media, width)
        arrows = (
            f"all => all.map(b => (b.click(), getComputedStyle(b, '::after').content != 'none' && ({is_inside})(b)))"
        )
        if page.locator("thead").is_visible():
            assert page.locator("thead button").evaluate_all(arrows) == [True] * 7, (media, width)
    page.get_by_role("combobox").select_option(label="Length")
    reverse = page.get_by_role("button", name="Reverse the order")
    assert (reverse.inner_text(), names(page)[0]) == ("↓", "part.wav")
    reverse.click()
    assert (reverse.inner_text(), names(page)[0]) == ("↑", "flat.wav")


def test_what_is_typed_and_chosen_while_the_page_loads_is_kept(results, visit):
    page, (start, script) = visit(""), render(results).rsplit("<script>", 1)
    page.set_viewport_size({"width": 600, "height": 800})
    page.evaluate("text => { document.open(); document.write(text); }", start)
    page.get_by_role("searchbox").fill("absent")
    page.get_by_role("combobox").select_option(label="File")
    page.evaluate("text => { document.write(text); document.close(); }", "<script>" + script)
    expect(page.get_by_role("searchbox")).to_have_value("absent")
    assert names(page) == ["9.wav", "10.wav"]


def test_the_filter_knows_murmurs_warnings_and_accents_and_takes_a_folder_only_with_a_slash(results, visit):
    files = {
        "murmur/Jos\xe9.wav": results["10.wav"],
        "murmur/Mu\u0308ller_S\xf8ren.wav": results["9.wav"],
        "well/jose_500.wav": results[HOSTILE],
        "well/bad.wav": hsjax.InputError("cannot open well/bad.wav"),
    }
    page = visit(render(files))
    accented, warned, present, bad = names(page)
    assert_filters(
        page, {"murmur": [present], "warning": [warned], "hide": [warned], "500": [present], "unread": [bad]}
    )
    assert_filters(page, {"jose": [accented, present], "JOS\xc9": [accented, present], "m\xfcller soren": [warned]})
    assert_filters(
        page, {"murmur/": [accented, warned], "well/b": [bad], "murmur absent": [accented, warned], "well": []}
    )
    expect(page.locator("#shown")).to_have_text("0 of 4 shown. End a folder's name with /.")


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
    expected = {
        "AV": [first, third],
        "regular": [first],
        "irregular systolic": [second, third],
        "02_m": [second],
        "(2": [third],
        ".wav": everything,
    }
    assert_filters(page, expected)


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
    for row, is_present in enumerate([False, True]):
        page.locator("tbody th button").nth(row).click()
        assert columns_of_colour(page.locator(".overview canvas").nth(row), PINK).any() == is_present
        assert columns_of_colour(page.locator(".player canvas"), PINK).any() == is_present
    expect(page.locator(".player svg")).to_contain_text(re.compile(r"25 Hz.*800 Hz.*S1.*systole.*S2.*diastole\d+ ms"))
    brightness = np.reshape(page.locator(".cycle canvas").first.evaluate(pixels), (11, 20, 4)).sum(axis=2)
    cycle = transforms.cycle_average(present.audio, present.segments, sample_rate=2000)
    assert np.corrcoef(brightness[::-1].ravel(), cycle.ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_a_hundred_long_recordings_stay_small(known):
    long = known(seconds=200, found=FINDING_NAMES, segments=np.array([[0, 200, 1]]))
    assert len(render({f"{number}.wav": long for number in range(100)}).encode()) < 24.5e6
