"""Pictures, and pages in a real browser."""

import base64
import io
import json
import re
import shutil
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
import pytest
from helpers import save, save_nifti, save_water, slices, voxels
from PIL import Image
from scipy import stats

import ctdenoise
from ctdenoise.pages import comparison
from ctdenoise.pages.cohort import outlier_notes, write_cohort_page

ORDERS = [[[0, 1], [1, 1], [2, 1]], [[0, -1], [1, -1], [2, -1]], [[2, -1], [0, 1], [1, -1]], [[1, 1], [2, -1], [0, -1]]]
PIXEL = """([k, x, y]) => {
    const canvas = document.querySelectorAll("canvas")[k];
    return canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data[0];
}"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def open_page(browser):
    """Fails the test on a console error or a request for anything but the page itself."""
    context, faults = browser.new_context(viewport={"width": 1400, "height": 900}), []
    context.on(
        "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or faults.append(request.url)
    )
    context.on("console", lambda message: message.type == "error" and faults.append(message.text))
    context.on("weberror", lambda fault: faults.append(str(fault.error)))

    def load(path):
        page = context.new_page()
        page.goto(Path(path).absolute().as_uri())
        return page

    yield load
    context.close()
    assert faults == []


def pixel(page, panel=0, x=0.3, y=0.3):
    page.wait_for_selector("main[aria-busy=false]")
    return page.evaluate(PIXEL, [panel, x, y])


def marked(order):
    """A bright block at the patient's left, front and head end, as DICOM or as NIfTI in some axis order."""
    values = np.full((20, 40, 40), -1000, "i2")
    values[8:, 4:22, 28:38] = 1000
    path = save(slices(values, step=1.0, PixelSpacing=[1, 1]))
    if order:
        ctdenoise.write(ctdenoise.read(path), "plain.nii")
        nibabel.save(nibabel.load("plain.nii").as_reoriented(order), path := "turned.nii")
    return path


@pytest.mark.parametrize("order", [None, *ORDERS])
def test_the_preview_is_in_radiological_orientation(run, order):
    run("filter", marked(order), "out.nii", "--preview", "p.png")
    picture = np.asarray(Image.open("p.png").convert("L"))
    axial, coronal = picture[28:548, 8:528], picture[576:836, 8:528]
    assert (axial[130, 430], axial[130, 90], axial[400, 430]) == (255, 0, 0)
    assert (coronal[40, 430], coronal[40, 90], coronal[230, 430]) == (255, 0, 0)
    assert picture.shape[0] == 3 * 28 + 520 + 260  # 40 mm by 40 mm, then by 20 mm


@pytest.mark.parametrize("order", [None, *ORDERS[1:3]])
def test_the_page_is_in_radiological_orientation(run, open_page, order):
    run("evaluate", marked(order), "--html", "page.html")
    page = open_page("page.html")
    page.uncheck("#marks")
    assert [pixel(page, 0, x, y) for x, y in ((0.75, 0.3), (0.25, 0.3), (0.75, 0.8))] == [255, 0, 0]


def test_slice_window_wipe_and_residual_change_the_pixels(run, open_page):
    values = np.full((9, 40, 40), -1000, "i2")
    values[:, 4:, :] = 20 * np.arange(9)[:, None, None]
    name = "<img src=x onerror=alert(1)><!--<script>.nii"
    for path, shift in ((name, 40), ("truth.nii", 0)):
        ctdenoise.write(ctdenoise.Volume.from_array(values + shift, (2, 1, 1)), path)
    run("evaluate", name, "--reference", "truth.nii", "--html", "page.html")
    page = open_page("page.html")
    page.uncheck("#marks")

    def grey(value, level=40, width=400):
        return pytest.approx(255 * ((value - level) / width + 0.5), abs=1)

    assert (pixel(page, 0), pixel(page, 1)) == (grey(120), grey(80))
    page.fill("#slice", "7")
    assert pixel(page, 1) == grey(140) and "Slice 8 of 9" in page.inner_text("#status")
    page.click("span:has-text('Window') >> text=bone")
    assert pixel(page, 1) == grey(140, 400, 1800)
    page.fill("#level", "100")
    page.fill("#width", "200")
    assert pixel(page, 1) == grey(140, 100, 200)
    page.select_option("#layout", "wipe")
    assert (pixel(page, 0, 0.4), pixel(page, 0, 0.6)) == (grey(180, 100, 200), grey(140, 100, 200))
    page.select_option("#layout", "error against the reference")
    assert pixel(page) == grey(40, 0, 100)
    page.mouse.move(700, 400)
    page.mouse.down()
    page.mouse.move(800, 400)
    assert float(page.input_value("#level")) == 100 and pixel(page) < 210
    assert page.locator("img").count() == 0 and name in page.inner_text("figcaption")


def test_projections_and_profiles_agree_with_numpy_and_plots_can_be_saved(run, open_page, scan):
    run("evaluate", scan, "--html", "page.html")
    page, data = open_page("page.html"), voxels(scan).astype(float)
    for setting, expected in (
        ("trachea", data[::-1, 28:36].min(1)),
        ("lung", data[4:8].max(0)),
        ("mediastinal", data[5:8].mean(0)),
    ):
        page.click(f'span:has-text("Mendrik") >> text={setting}')
        pixel(page)
        np.testing.assert_allclose(page.evaluate("[...current[0]]"), expected.ravel())
    profile = page.evaluate("profileOf(current[0], DATA.views.axial, [10, 5, 50, 25])")
    np.testing.assert_allclose(profile["y"][::2], expected[range(5, 26), range(10, 51, 2)])
    assert profile["x"][-1] == pytest.approx(0.8 * np.hypot(40, 20))
    for kind, start in (("PNG", b"\x89PNG"), ("SVG", b"<svg")):
        with page.expect_download() as saved:
            page.click(f"text=Save profile as {kind}")
        assert Path(saved.value.path()).read_bytes().startswith(start)


def test_a_long_scan_is_thinned_and_the_page_says_which_slices_it_holds(run, open_page, sample, monkeypatch):
    monkeypatch.setattr(comparison, "PLANE_BUDGET", 400_000)
    run("evaluate", sample / "low_dose.nii.gz", "--html", "page.html")
    assert Path("page.html").stat().st_size < 500_000
    held = re.search(r"holds axial slices (.*?) of 20;", open_page("page.html").inner_text("main"))[1]
    spans = [list(map(int, span.split("–"))) for span in held.split(", ")]
    assert any(span[0] <= 10 <= span[-1] for span in spans) and sum(span[-1] - span[0] + 1 for span in spans) < 12


def test_the_bench_page(run, open_page):
    run("bench", "--suite", "quality", "--size", "48,48,4", "--html", "bench.html")
    page = open_page("bench.html")
    assert page.locator("svg circle").count() >= 15 and page.locator("img").count() == 3


def test_the_harm_page(report, open_page):
    methods = ["--method", "gaussian", "--method", "hdcs"]
    found = report("harm", save_water("a&lt;b.nii"), *methods, "--html", "harm.html")
    page = open_page("harm.html")
    assert page.title() == page.locator("h1").inner_text() == "Harm: a&lt;b.nii"
    assert page.locator("#harm th.heading").all_inner_texts() == ["gaussian", "hdcs"]
    limits = {"contrast_kept": 0.8, "d_prime_ratio": 0.9}
    bad = sum(1 for row in found["harm"] for key, least in limits.items() if row[key] < least)
    assert 0 < bad == page.locator("#harm td.bad").count()
    assert page.locator("svg").first.get_by_text("0.125", exact=True).count() == 2
    assert page.locator("main > *").first.inner_text().startswith("gaussian, at strength 1, takes the noise SD")
    assert page.locator(".ring").count() == 4 * page.locator("img").count() > 0
    assert page.locator("h2").last.inner_text().startswith("The highest strength")


def test_a_whole_study(run, report, open_page, noisy_body):
    for folder, shift in (("plain", 0), ("brighter", 90), ("darker", -90)):
        Path(folder).mkdir()
        for case in ("case-a", "case-b"):
            ctdenoise.write(noisy_body.with_data(noisy_body.data + shift), f"{folder}/{case}.nii")
    versions = ["--filtered", "brighter=brighter/{}.nii", "--filtered", "darker=darker/{}.nii"]
    run("study", "create", "study.html", "plain/case-a.nii", "plain/case-b.nii", *versions, "--seed", 987654321)
    again = report(
        "study", "create", "again.html", "plain/case-a.nii", "plain/case-b.nii", *versions, "--seed", 987654321
    )
    key = json.loads(Path("study.key.json").read_text())
    assert key["trials"] == again["trials"] and len({tuple(trial["filters"]) for trial in key["trials"]}) == 2
    assert not [
        word for word in ("brighter", "darker", "case-a", "987654321") if word in Path("study.html").read_text()
    ]

    page = open_page("study.html")
    for number in range(6):
        # This reader goes by the pictures alone, and likes the brighter one except in the lung setting.
        means = [
            np.mean(Image.open(io.BytesIO(base64.b64decode(each.get_attribute("src").split(",")[1]))))
            for each in page.locator("img").all()
        ]
        side = int(np.argmax(means))
        choice = 0 if "lung" in page.inner_text("#progress") else side
        answers = [1, 2, 5, 4, choice] if side == 1 else [5, 4, 1, 2, choice]
        for question, value in enumerate(answers):
            if number % 2:
                page.keyboard.press(str(value))
            else:
                page.click(f"#question-{question} button:has-text('{value}')")
        page.keyboard.press("Enter")
        if number == 2:
            page.close()
            page = open_page("study.html")
            assert "Trial 4 of 6" in page.inner_text("#progress")
    with page.expect_download() as saved:
        page.click("#save")
    saved.value.save_as("answers.json")

    tables = report("study", "score", "study.key.json", "answers.json")
    chosen = {(row["setting"], row["filter"]): row for row in tables["forced_choice"]}
    assert [chosen["overall", name]["count"] for name in ("brighter", "darker", "unfiltered")] == [4, 0, 2]
    assert chosen["lung", "unfiltered"]["percent"] == chosen["trachea", "brighter"]["percent"] == 100
    interval = stats.binomtest(4, 6).proportion_ci(method="wilson")
    assert [chosen["overall", "brighter"][end] / 100 for end in ("low", "high")] == pytest.approx(list(interval))
    for question, scores in (("structure", (1, 5)), ("artefacts", (2, 4))):
        assert [(row["score"], row["filter"]) for row in tables[question] if row["percent"]] == list(
            zip(scores, ("brighter", "darker"), strict=True)
        )
    assert "67% (30-90), 4/6" in run("study", "score", "study.key.json", "answers.json").stdout
    assert "another study" in run("study", "score", "again.key.json", "answers.json", status=3).stderr
    assert "repeats" in run("study", "score", "study.key.json", "answers.json", "answers.json", status=3).stderr


def test_the_preview_shows_the_chosen_slice_in_the_chosen_window():
    values = np.zeros((9, 40, 40), "i2") + 20 * np.arange(9, dtype="i2")[:, None, None]
    save_nifti("in.nii", values)
    ctdenoise.filter_file("in.nii", "out.nii", preview="p.png", window=(100, 200), slice=3)
    assert Image.open("p.png").convert("L").getpixel((200, 200)) == round(255 * 40 / 200)
    for wrong, cause in (
        ({"slice": 10}, "from 1 to 9"),
        ({"window": "lung"}, "not known to be CT"),
        ({"window": "4"}, "LEVEL,WIDTH"),
    ):
        with pytest.raises(ctdenoise.ParameterError, match=cause):
            ctdenoise.filter_file("in.nii", "no.nii", preview="no.png", **wrong)


@pytest.mark.parametrize("offset", [0, 1024])
def test_a_chest_gets_a_lung_window_and_a_thin_coronal_view_the_whole_width(sample, offset):
    save_nifti("in.nii", voxels(sample / "noise_free.nii.gz")[6:14].astype("i2") + np.int16(offset))
    ctdenoise.filter_file("in.nii", "out.nii", preview="p.png", strength=0)
    picture = np.asarray(Image.open("p.png").convert("L"))
    soft, lung = picture[28:428, 8:528], picture[456:856, 8:528]
    assert picture.shape[0] == 2 * (28 + 400) + 3 * (28 + 61) + 28
    assert (soft[5, 5], lung[5, 5]) == (0, round(255 * (0.5 - 400 / 1400)))  # air


def test_filter_writes_the_page_with_every_slice_and_no_two_buttons_alike(open_page, sample, monkeypatch):
    monkeypatch.setattr(comparison, "PLANE_BUDGET", 400_000)
    ctdenoise.filter_file(
        sample / "low_dose.nii.gz", "out.nii", html="page.html", all_slices=True, slice=4, window="liver"
    )
    page = open_page("page.html")
    pixel(page)
    assert "axial slices 1–20 of 20; coronal slices 1–160 of 160" in page.inner_text("main")
    assert "Slice 4 of 20" in page.inner_text("#status") and page.input_value("#width") == "160"
    np.testing.assert_array_equal(page.evaluate("[...current[0]]"), voxels(sample / "low_dose.nii.gz")[3].ravel())
    np.testing.assert_allclose(page.evaluate("[...current[1]]"), voxels("out.nii")[3].ravel(), atol=0.7)
    names = page.locator("button").all_inner_texts()
    assert len(names) == len(set(names)) > 15
    assert "noise_sd\tHU" in page.inner_text("#metrics") and page.locator("#metrics strong").count() == 0
    assert "Without a reference" in page.inner_text(".verdict")


def test_the_cohort_page_puts_faults_warnings_and_outliers_first(run, open_page):
    Path("in").mkdir()
    for k, sd in enumerate([20, 21, 19, 20, 22, 90, 0]):
        save_nifti(f"in/{k}<b>.nii", np.random.default_rng(k).normal(100, sd, (4, 96, 96)).astype("f4"))
    Path("in/9.nii").write_text("no scan")
    for _ in range(2):  # a skipped scan keeps its picture
        run("batch", "in", "--output-dir", "out", "--jobs", 1, status=1)
    page = open_page("out/summary.html")
    assert page.locator(".card strong").all_inner_texts()[:4] == ["9.nii", "6<b>.nii", "5<b>.nii", "0<b>.nii"]
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [384] * 7
    assert re.search(
        r"Noise SD (8\d|9\d)\.?\d* before.*times the cohort", page.locator(".card").nth(2).inner_text(), re.S
    )


def test_a_uniform_or_small_cohort_has_no_outlier():
    assert not any(outlier_notes([{"noise_before": sd} for sd in (20, 20, 20, 20, 20, 23)]))
    assert not any(outlier_notes([{"noise_before": sd} for sd in (20, 20, 90)]))


def test_a_trial_fits_a_laptops_screen(run, open_page, sample):
    ctdenoise.write(ctdenoise.phantom("inserts", (4, 64, 64)), "square.nii")
    run("study", "create", "study.html", "square.nii", "--filtered", "same=square.nii")
    page = open_page("study.html")
    page.set_viewport_size({"width": 1366, "height": 650})  # what a browser leaves of 768
    assert page.locator("fieldset").count() == 5
    assert page.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]") == [1366, 650]


def test_the_thumbnail_and_the_preview_show_the_noise_of_a_large_image_close_up():
    values = np.full((3, 900, 900), -1000.0)
    values[:, 500:850, 100:450] = 40  # away from the middle
    save_nifti("in.nii", np.random.default_rng(0).normal(values, 30).astype("i2"))
    ctdenoise.filter_file("in.nii", "out.nii", preview="p.png", thumbnail="t.jpg")
    small, large = (np.asarray(Image.open(name).convert("L"), float) for name in ("t.jpg", "p.png"))
    thumbnail = [small[top + 20 : top + 190, left : left + 190] for top, left in ((0, 0), (0, 193), (193, 193))]
    preview = [large[576:1096, left : left + 520] for left in (8, 536, 1064)]
    for before, after, residual in (thumbnail, preview):
        assert before.std() == pytest.approx(30 * 255 / 400, rel=0.1)  # none is lost to scaling
        assert after.std() < before.std() / 2 and after.mean() == pytest.approx(127.5, abs=2) and residual.std() > 20


def test_padding_in_one_image_does_not_change_the_histograms(open_page, scan):
    values = voxels(scan).astype("i2")
    padded = values.copy()
    padded[:, :, :30] = -3024
    ctdenoise.evaluate([save_nifti("a.nii", values), save_nifti("b.nii", padded)], html="page.html")
    first, second = open_page("page.html").evaluate("DATA.images.map((image) => image.histogram)")
    counts = np.histogram(values[:, :, 30:], np.arange(-200.5, 400, 4))[0]
    assert first == second == pytest.approx(100 * counts / values[:, :, 30:].size)


def test_the_comparison_page_gives_its_verdict_and_keeps_the_readers_place(open_page):
    truth = np.full((9, 40, 40), -1000, "i2")
    truth[:, 4:] = 20 * np.arange(9)[:, None, None]
    for name, shift in (("far", 40), ("near", 10), ("truth", 0)):
        ctdenoise.write(ctdenoise.Volume.from_array(truth + shift, (5, 1, 1)), f"{name}.nii")
    ctdenoise.evaluate(["far.nii", "near.nii"], reference="truth.nii", html="page.html")
    page = open_page("page.html")
    page.set_viewport_size({"width": 1440, "height": 900})

    def state(*keys):
        pixel(page)
        return [page.evaluate("state")[key] for key in keys]

    assert page.inner_text(".verdict").startswith("near.nii has the lowest error, an RMSE of 10 HU, against 40 for far")
    assert state("slice") == [4] and "rmse 10 " in page.locator("figcaption").nth(1).inner_text()
    assert page.locator("#metrics").bounding_box()["y"] < 900 and page.locator("#metrics strong").count() > 2
    page.select_option("#layout", "wipe")
    window, box = state("level", "width"), page.locator("canvas").bounding_box()
    assert max(box["y"] + box["height"], page.locator("#wipe").bounding_box()["y"]) < 900
    page.mouse.move(box["x"] + box["width"] / 2, 500)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 4, 560)
    page.mouse.up()
    assert state("wipe", "level", "width") == pytest.approx([0.25, *window], abs=0.01)
    page.keyboard.press("ArrowDown")
    page.mouse.wheel(0, 100)
    page.wait_for_selector("#status:has-text('Slice 3 of 9')")
    page.evaluate("Object.assign(state, { zoom: 3, centre: [5, 6] })")
    for view in ("coronal", "axial"):
        page.select_option("#view", view)
    assert state("slice", "centre") == [2, [5, 6]]
    page.click("text=Reset zoom")
    assert state("slice", "zoom", "centre") == [2, 1, [20, 20]]
    page.select_option("#projection", "minimum")
    assert state("thickness") == [6.3] and page.evaluate("current[2].at(-1)") == 20
    assert "over 10 mm" in page.inner_text("#status")


def test_the_study_keeps_its_answers_in_two_tabs_and_its_magnifier(run, open_page, scan):
    run("study", "create", "study.html", scan, "--filtered", f"same={scan}", "--setting", "bone", "--setting", "liver")
    older, newer = open_page("study.html"), open_page("study.html")
    newer.click("#reader")
    newer.keyboard.type("Ann\n")
    newer.click(".frame")
    newer.keyboard.type("1234")
    assert newer.input_value("#reader") == "Ann" and newer.is_disabled("#save")
    assert newer.evaluate("[...document.images].map((image) => image.style.transform)") == ["scale(3)"] * 3
    newer.keyboard.type("1\n")
    older.wait_for_selector("#progress:has-text('Trial 2')")
    older.keyboard.type("5")
    newer.wait_for_selector("#question-1.current")
    older.evaluate("progress = newSitting(); stored = ''")  # as if it had missed all the news
    older.keyboard.type("4")
    assert open_page("study.html").evaluate("progress.answers") == [
        {"structure": [1, 3], "artefacts": [2, 4], "choice": 1},
        {"structure": [5, None], "artefacts": [None, None], "choice": None},
    ]


def test_the_table_of_a_thousand_scans_sorts_and_filters(open_page):
    rows = [
        {
            "input": f"in/{k}",
            "output": f"out/scan{k}",
            "error": "",
            "site": f"{k % 10:03}",
            "noise_before": 20 + k / 100,
        }
        | {"noise_after": k * 7 % 1000 / 100, "expected_sd": 555, "outcome": "reached" if k != 5 else "out of reach"}
        for k in range(1000)
    ]
    summary = {
        "scans": rows,
        "counts": {},
        "warnings": [],
        "warning_kinds": [],
        "left_out": [],
        "own_columns": ["site"],
    }
    write_cohort_page(Path("page.html"), summary, Path("out"), [None] * 1000)
    page = open_page("page.html")

    def names():
        return page.locator("#scans td:first-child").all_text_contents()

    assert len(names()) == 1000 and page.locator(".card").count() == 30 and names()[0] == "scan5"
    assert page.inner_text("h2") == "Missed the target (1)" and "20.05 before, 0.35 after" in page.inner_text(".card")
    page.fill("#filter", "site=007 noise_after < 0.3")
    assert names() == ["scan147", "scan287", "scan717"]
    for order in (["scan287", "scan717", "scan147"], ["scan147", "scan717", "scan287"]):
        page.click("th >> text=noise_after")
        assert names() == order
    page.locator("circle:has(title:text-is('scan999: 29.99'))").dispatch_event("click")
    assert names() == ["scan999"] == page.locator(".card strong").all_inner_texts()


def test_the_page_of_a_manifest_plots_each_method_against_the_dose(open_page):
    truth, lines = np.random.default_rng(0).normal(0, 9, (2, 32, 32)).astype("f4"), []
    save_nifti("full.nii", truth)
    for k, (patient, method, dose) in enumerate(product("pq", ("a_1", "<b>"), (100, 25))):
        lines.append(f"{save_nifti(f'{k}.nii', truth + k)},full.nii,{patient},{method},{dose},007")
    Path("m.csv").write_text("\n".join(["image,reference,patient,method,mas,site", *lines]))
    ctdenoise.evaluate(manifest="m.csv", by=["site", "mas"], html="page.html")
    page = open_page("page.html")
    assert page.locator("svg polyline").count() == 2 and page.locator("svg path").count() == 4
    assert "rmse against mas, site 007" in page.text_content("svg") and "<b>" in page.text_content("svg")
    for kind, part in (("PNG", b"\x89PNG"), ("SVG", b"<svg"), ("LaTeX", rb"007 & 25 & a\_1 & 2 & 3.0 $\pm$ 2.8")):
        with page.expect_download() as saved:
            page.click(f"button:has-text('as {kind}')")
        assert part in Path(saved.value.path()).read_bytes()
