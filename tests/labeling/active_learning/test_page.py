"""The page, in Debian's Chromium. Its server is the real command, on loopback."""

import contextlib
import io
import json
import os
import re
import shutil
import signal
import subprocess
import time

import numpy as np
import PIL.Image
import pyogrio.raw
import pytest
from playwright.sync_api import expect, sync_playwright

import cdjax
from cdjax.cli.page.labeling import Labeling
from cdjax.cli.page.server import make_app
from cdjax.cli.page.subject import pyramid
from cdjax.cli.page.viewing import Checking, Viewing, open_pairs
from cdjax.data import answers
from cdjax.data.settings import SourceSettings
from cdjax.main import main
from tests import support
from tests.evaluation.areas.support import answer, write_dates
from tests.labeling.active_learning.support import draw, write_site

NAME = "<script>window.ran=1<x><img src=x onerror=window.ran=1>"


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium: apt-get install chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        # The browser's own services must find no other host.
        alone = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=chromium, args=[alone, "--no-proxy-server"])


@contextlib.contextmanager
def opened(browser, *arguments):
    process, page, faults = support.start_cdjax(*arguments, "--no-browser"), browser.new_page(), []
    try:
        address = re.search(r"http://\S+", process.stdout.readline() or process.stderr.read())[0]
        page.on("pageerror", faults.append)
        page.on("response", lambda response: response.ok or faults.append(response.url))
        page.on("request", lambda request: request.url.startswith(address) or faults.append(request.url))
        page.goto(address)
        settle(page)
        yield page
        assert not faults and page.evaluate("window.ran") is None
    finally:
        page.close()
        process.send_signal(signal.SIGINT)
        try:
            assert "Traceback" not in process.communicate(timeout=60)[1]
        except subprocess.TimeoutExpired:
            process.kill()
            raise


def settle(page):
    expect(page.locator("body")).to_have_attribute("aria-busy", "false")
    expect(page.locator("#error")).to_be_empty()


def press(page, key, progress):
    page.keyboard.press(key)
    expect(page.locator("#progress")).to_have_text(progress)
    settle(page)


def saved(root):
    return [each["properties"] for each in json.loads((root / "answers.geojson").read_text())["features"]]


@pytest.mark.long
def test_answering_undoing_painting_and_a_restart(browser, tmp_path):
    write_site(root := tmp_path / NAME, [NAME])
    first = cdjax.questions(root).next()
    with opened(browser, "label", root, f"--out={tmp_path / 'm.tif'}") as page:
        assert page.locator("#pair").text_content() == page.title() == NAME
        for count, key in enumerate("ynu", 1):
            press(page, key, f"Answers: {count}")
        press(page, "z", "Answers: 2")
        assert [each["answer"] for each in saved(root)] == ["change", "no change"]
        assert tuple(saved(root)[0].values())[:3] == first[:3]
        page.keyboard.press("s")
        expect(page.locator("#next")).to_contain_text(f"cdjax area {tmp_path / 'm.tif'} --out=report.html")
        mapped = cdjax.questions(root).predict(NAME)
        expect(page.locator("#saved")).to_contain_text(f"after 2 answers, with {mapped.sum() / 100:.2f} ha")
        np.testing.assert_array_equal(PIL.Image.open(tmp_path / "m.tif"), mapped)
    with opened(browser, "label", root) as page:
        expect(page.locator("#progress")).to_have_text("Answers: 2")
        third, box = cdjax.questions(root).next(), page.locator("#scene").bounding_box()
        page.evaluate("scene.setView(marks[0].getLatLng(), 2) && 0")  # So that a click can pick one pixel.
        page.select_option("#brush", "change")
        page.mouse.click(box["width"] / 2, box["height"] / 2)
        expect(page.locator("#progress")).to_have_text("Answers: 3")
        assert tuple(saved(root)[-1].values())[:4] == (*third[:3], "change")
        settle(page)
        press(page, "z", "Answers: 2")


@pytest.fixture
def result(tmp_path):
    before, after, mask = draw(0)
    arrays = {"before": before, "after": after, "map": mask.astype(np.uint8)}
    return [support.save_raster(tmp_path / f"{name}.tif", array) for name, array in arrays.items()]


def test_the_swipe_shows_each_date_under_the_map(browser, result):
    def white_and_red(swipe):
        page.locator("#swipe").fill(str(swipe))
        page.wait_for_function("() => [...document.images].every((each) => each.complete)")
        pixels = np.asarray(PIL.Image.open(io.BytesIO(page.locator("#scene").screenshot())), int)[100:-100]
        return (pixels[..., :3] == 235).all(-1).sum(), (pixels[..., 0] > pixels[..., 1] + 40)[
            pixels[..., 2] > 150
        ].sum()

    with opened(browser, "view", *result) as page:
        roof = (4 * 40) ** 2
        assert white_and_red(0)[1] > roof / 2
        page.keyboard.press("m")
        assert white_and_red(100)[0] < roof / 100 < roof / 2 < white_and_red(0)[0]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_answered_points_give_the_area(result, tmp_path, suffix, capsys):
    points, mask = tmp_path / f"points.{suffix}", draw(0)[2]
    assert main(["area", str(result[2]), "--sample=12", f"--out={points}"]) == 0
    subject = Checking(open_pairs(*result[:2], SourceSettings("x")), result[2], str(points))
    client = make_app(subject, "token").test_client()
    assert not subject.overlay("after.tif", 0, 0, 0)
    client.post(
        "/token/answer", json={"question": client.get("/token/state").json["question"], "answer": "unsure"}
    )
    client.post("/token/undo", json={})
    while question := client.get("/token/state").json["question"]:
        answer = str(int(mask[question["row"], question["column"]]))
        assert client.post("/token/answer", json={"question": question, "answer": answer}).status_code == 200
    assert set(pyogrio.raw.read(points)[3][1]) == {"0", "1"}
    capsys.readouterr()
    assert main(["area", str(result[2]), f"--reference={points}", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["overall_accuracy"], report["points"]["used"]) == (pytest.approx(1), 12)
    result[2].unlink()
    assert support.checked(tmp_path)["splits"]["all"]["labeled"] == 0


def test_the_server_answers_only_its_own_page(tmp_path):
    write_site(tmp_path, "a")
    client = make_app(Labeling(cdjax.questions(tmp_path), "site"), "token").test_client()
    stroke = {"pair": "a", "pixels": [[1, 1]], "answer": "change"}
    refused = [
        client.get("/"),
        client.get("/other/state"),
        client.get("/token/state", headers={"Host": "rebound.example"}),
        client.get("/token/../server.py"),
        client.get("/token/pairs/1/before/0/0/0"),
        client.post("/token/mark", json=stroke, headers={"Origin": "http://localhost:1"}),
        client.post("/token/mark", data=json.dumps(stroke), content_type="text/plain"),
        client.post("/token/mark", json=stroke | {"pixels": 3}),
        client.post("/token/mark", json=stroke | {"pair": "../a"}),
    ]
    assert [each.status_code for each in refused] == [403, 403, 400, 404, 404, 403, 415, 400, 400]
    assert not (tmp_path / "answers.geojson").exists()
    assert client.post("/token/mark", json=stroke, headers={"Origin": "http://localhost"}).status_code == 200
    assert client.get("/token/state").json["answers"] == 1  # Choosing a question describes the tiles.
    drawn = np.asarray(PIL.Image.open(io.BytesIO(client.get("/token/pairs/0/map/0/0/0").data)))
    np.testing.assert_array_equal(drawn[:144, :144, 3] > 0, cdjax.questions(tmp_path).predict("a"))


def test_the_page_says_how_far_twenty_answers_moved_the_map(tmp_path):
    truth = write_site(tmp_path, "a")["a"]
    labeling, states, maps = Labeling(questions := cdjax.questions(tmp_path), "site"), [], []
    for _ in range(21):
        states.append(labeling.state())
        maps.append(questions.predict("a"))
        questions.answer(question := questions.next(), bool(truth[question.row, question.column]))
    moved = (maps[0] != maps[20]).sum() / (maps[0] | maps[20]).sum()
    assert states[19]["moved"] is None and 0.1 < moved == pytest.approx(states[20]["moved"], abs=0.05)


def test_a_tile_is_hazy_until_it_is_described(tmp_path):
    write_site(tmp_path, "a")
    labeling = Labeling(questions := cdjax.questions(tmp_path), "site")
    assert (labeling.overlay("a", 0, 0, 0)[:144, :144, :3] == 255).all()
    with labeling.describing():
        while labeling.is_drawing:
            time.sleep(0.01)
    np.testing.assert_array_equal(labeling.overlay("a", 0, 0, 0)[:144, :144, 3] > 0, questions.predict("a"))


def test_a_coarse_square_is_the_mean_of_its_pixels():
    scene = (
        np.random.default_rng(0)
        .integers(256, size=(1, 138, 140, 4), dtype=np.uint8)
        .repeat(8, 1)
        .repeat(8, 2)
    )
    shown = pyramid(lambda pair, window: scene[:, *window.slices], lambda pair: scene.shape[1:3])
    np.testing.assert_array_equal(shown("x", 3, 0, 0)[:, :138, :140], scene[:, ::8, ::8])
    assert not shown("x", 3, 0, 0)[:, 138:].any() and shown("x", 3, 0, 1) is None


def test_a_map_of_other_ground_is_refused(result, tmp_path):
    support.save_image(tmp_path / "other.png", np.zeros((9, 9), np.uint8))
    with pytest.raises(cdjax.UserError, match=r"other\.png"):
        Viewing(open_pairs(*result[:2], SourceSettings("x")), tmp_path / "other.png")


@pytest.mark.long
def test_strokes_and_an_undo_wait_their_turn_while_the_server_is_slow(browser, tmp_path):
    write_site(tmp_path, "a")
    with opened(browser, "label", tmp_path) as page:
        box = page.locator("#scene").bounding_box()
        with answers.editing(tmp_path / "answers.geojson"):  # The server waits for the file meanwhile.
            for offset, brush in enumerate(["change", "no change", "change", "change"]):
                page.select_option("#brush", brush)
                page.mouse.move(box["width"] / 2 + offset, box["height"] / 2)
                page.mouse.down()
                page.mouse.move(box["width"] / 2 + offset, box["height"] / 2 + 9)
                page.mouse.up()
            page.keyboard.press("z")
            page.keyboard.press("y")  # Which would answer a question that is not shown.
        settle(page)
        strokes = {each["action"]: each["answer"] for each in saved(tmp_path)}
        assert strokes == {1: "change", 2: "no change", 3: "change"}


def pixels_of(page, selector):
    page.wait_for_function("() => [...document.images].every((each) => each.complete)")
    return np.asarray(PIL.Image.open(io.BytesIO(page.locator(selector).screenshot())).convert("RGB"), int)


@pytest.mark.long
def test_a_dark_scene_is_shown_in_true_color_with_the_users_question(browser, result, tmp_path):
    ramp, points = np.tile(np.linspace(0, 1, 144), (144, 1)), tmp_path / "points.gpkg"
    bands = np.dstack([ramp, ramp, 1 - ramp, ramp]) * 300 + 900  # Red alone falls from west to east.
    for path in result[:2]:
        support.save_raster(path, bands.astype(np.uint16))
    assert main(["area", str(result[2]), "--sample=8", f"--out={points}"]) == 0
    with opened(browser, "view", *result, f"--points={points}", f"--question={NAME}") as page:
        expect(page.locator("#prompt")).to_have_text(NAME)
        expect(page.locator("#choices button")).to_have_text(["y yes", "n no", "u unsure"])
        scene, bar = (page.locator(each).bounding_box() for each in ("#scene", "#scale"))
        assert abs(page.locator("#divider").bounding_box()["x"] - scene["width"] / 2) > 100
        assert (page.locator("#scale").inner_text(), bar["width"]) == ("100 m", 80)  # 8 times 10 m pixels.
        page.keyboard.press("-")
        press(page, "n", "Points: 1 of 8")
        expect(page.locator("#scale")).to_have_text("200 m")  # The zoom lasts.
        page.evaluate(
            "scene.setView(point(72, 72), 2, {animate: false}) && marks.forEach((each) => each.remove())"
        )
        west, east = (pixels_of(page, "#scene")[200, int(scene["width"] / 2) + x] for x in (-284, 284))
        assert [*west, *east] == [255, 0, 0, 0, 255, 255]
        page.locator("#bands select").first.select_option("3")
        page.locator("#brightness").fill("-1")
        np.testing.assert_allclose(pixels_of(page, "#scene")[200, int(scene["width"] / 2) + 284], 127, atol=1)
        for count in range(2, 9):
            press(page, "n", f"Points: {count} of 8")
        expect(page.locator("#next")).to_contain_text(f"--reference={points} --out=report.html")


@pytest.mark.long
def test_the_slider_shows_each_dates_image_and_the_change_until_then(browser, tmp_path):
    def white_and_colored():
        settle(page)
        pixels = pixels_of(page, "#scene")[100:-100]
        return (pixels == 235).all(-1).sum(), (np.ptp(pixels, axis=-1) > 40).sum()

    with opened(browser, "view", write_dates(tmp_path)) as page:
        expect(page.locator("#legend")).to_have_text("20192020")
        page.locator("#swipe").fill("0")
        assert white_and_colored()[1] == pytest.approx(64 * (200 + 144), rel=0.1)
        page.locator("#date").fill("0")
        expect(page.locator("#day")).to_have_text("2019-12-31")
        assert white_and_colored()[1] == pytest.approx(64 * 200, rel=0.1)
        page.keyboard.press("m")
        assert white_and_colored()[0] == pytest.approx(64 * 200, rel=0.2)


@pytest.mark.long
def test_the_report_opens_offline_and_a_zones_name_stays_text(browser, result, tmp_path, capsys):
    halves, names = [support.ground_box(0, top, 144, top + 72) for top in (0, 72)], ["<script>", NAME]
    zones, points = support.save_shapes(tmp_path / "z.gpkg", halves, name=names), tmp_path / "points.gpkg"
    assert main(["area", str(result[2]), "--sample=120", f"--out={points}"]) == 0
    answer(points, draw(0)[2].astype(int))
    flags = {
        "zones": zones,
        "reference": points,
        "before": result[0],
        "after": result[1],
        "out": tmp_path / "r.html",
    }
    assert main(["area", str(result[2]), *(f"--{key}={value}" for key, value in flags.items())]) == 0
    page, asked = browser.new_page(offline=True), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(flags["out"].as_uri())
    assert asked == [flags["out"].as_uri()] and not page.locator("script").count()
    assert page.locator("svg text").all_text_contents() == [*names, "200 m"]
    assert page.locator(".areas td:first-child").all_inner_texts() == [*names, "whole map"]
    expect(page.locator(".lead")).to_contain_text("The map shows 16.00 ha of change in 1 object.")
    expect(page.locator("li").first).to_contain_text("Of the mapped change, 100.0%")
    before, after = (pixels_of(page, f"img[alt={date}]") for date in ("Before", "After"))
    assert (before > 225).all(-1).mean() < 0.01 and (after > 225).all(-1).mean() == pytest.approx(1 / 9, 0.1)
    red, ground = (pixels_of(page, "svg") == (255, 60, 60)).all(-1), page.locator("svg rect").bounding_box()
    assert red.sum() / ground["width"] ** 2 == pytest.approx((40 / 144) ** 2, 0.15)
    assert page.locator("svg > path").bounding_box()["width"] / ground["width"] == pytest.approx(
        20 / 144, 0.1
    )
    page.close()
