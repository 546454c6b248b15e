"""The page of predictions, in a real browser."""

import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

from synczsl import InputError, ZeroShotClassifier
from synczsl.data.photos import PhotoFiles
from synczsl.inputs.batches import Batch
from synczsl.model.classifier import TopK
from synczsl.model.evidence import FEW_SHOT, Explanation
from synczsl.reporting import page as reporting
from tests.problems import draw

HOSTILE = '</script><img src=x onerror="document.title=1"> $data <!-- & 熊'
X, Y, VALUES = draw(classes=14, width=8, attributes=3)
NAMES = [*(f"seen {number}" for number in range(11)), HOSTILE, "plain", "other"]
VALUES[-3:] = [[1, 0.2, 0], [0, 0.2, 1], [0.5, 1, 0.5]]


@pytest.fixture(scope="module")
def model():
    frame = pytest.importorskip("pandas").DataFrame(VALUES, NAMES, ["<b>red</b>", "tall", "furry"])
    return ZeroShotClassifier(lam=1e-3, sigma=1, folds=0).fit(X[Y < 11], np.array(NAMES)[Y[Y < 11]], frame)


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


@pytest.fixture
def visit(browser):
    """Opens a file. Afterwards, it must have raised no error and asked for no other file."""
    tab, errors, requests = browser.new_page(), [], []
    tab.on("pageerror", lambda error: errors.append(error))
    tab.on("console", lambda message: errors.append(message.text))
    tab.on("request", lambda request: requests.append(request.url))
    yield lambda path: tab.goto(path.as_uri()) and tab
    assert not errors
    assert len([url for url in requests if not url.startswith("data:")]) == 1


def write_page(model, folder, count, evidence=None, heatmap=None):
    """The first input is unfamiliar, the second doubtful. The hostile class wins all, ahead of `plain`."""
    Image.new("RGB", (30, 20), "teal").save(folder / "photo.png")
    probabilities = np.tile([0.9, 0.1], (count, 1))
    probabilities[1] = 0.4, 0.35
    top_k = TopK(np.tile([0, 2], (count, 1)), probabilities, probabilities, np.arange(count) == 0)
    names, own = [f"<i>{row}.png" for row in range(count)], model._predictor.model
    explanations = [Explanation(HOSTILE, "plain", 0.8, evidence or {}, heatmap)] * count
    text = reporting.prediction_page(
        own,
        own.own(own.candidates()),
        [Batch(names, PhotoFiles([folder / "photo.png"] * count))],
        top_k,
        explanations,
    )
    (folder / "page.html").write_text(text, encoding="utf-8")
    return folder / "page.html"


def test_names_stay_text_and_the_doubtful_and_unfamiliar_are_a_click_away(model, visit, tmp_path):
    tab = visit(write_page(model, tmp_path, 4))
    assert tab.locator("h2 bdi").all_text_contents() == ["Unfamiliar", HOSTILE]
    assert (tab.title(), tab.locator("img").count(), tab.locator("i").count()) == ("Predictions", 4, 0)
    tab.wait_for_function("() => document.querySelector('img').naturalWidth === 30")
    for kind, name in (("Unfamiliar", "<i>0.png"), ("Doubtful", "<i>1.png")):
        tab.locator("nav").get_by_text(kind).click()
        assert tab.locator(".card .file").all_text_contents() == [name]

    tab.locator(".card").click()
    assert tab.locator(".guess").all_text_contents() == [f"{HOSTILE}40 %", "plain35 %"]
    own, rivals, sources = (each.locator("li").all_text_contents() for each in tab.locator("dialog ul").all())
    assert (own, rivals) == (["<b>red</b>"], ["furry"])
    assert tab.get_by_text("They say nothing about this input.").is_visible()
    nearest = np.argmax(VALUES[:11] @ VALUES[11] / np.linalg.norm(VALUES[:11], axis=1))
    assert sources[0].startswith(f"seen {nearest} (")


def test_a_photos_shares_add_up_on_the_page_and_its_heat_map_can_be_turned_off(model, visit, tmp_path):
    evidence = {"<b>red</b>": 0.9, "furry": -0.5, "a": 0.2, "b": 0.1, "c": 0.05, "d": 0.04, FEW_SHOT: 0.01}
    tab = visit(write_page(model, tmp_path, 2, evidence, np.eye(4)))
    tab.locator(".card").first.click()
    shown = ["<b>red</b>+0.900", "a+0.200", "b+0.100", "c+0.050", f"{FEW_SHOT}+0.010", "furry−0.500"]
    assert tab.locator(".share").all_text_contents() == [*shown, "1 more, together+0.040", "Margin+0.800"]
    assert tab.locator(".heatmap").bounding_box() == tab.locator(".frame img").first.bounding_box()
    assert tab.locator(".heatmap").bounding_box()["width"] > 400
    tab.get_by_role("checkbox").uncheck()
    assert tab.locator(".heatmap").is_hidden()


def test_shares_that_would_read_as_zero_are_added_up(model, visit, tmp_path):
    tab = visit(write_page(model, tmp_path, 2, {"(names)": 9.0, "a": 0.004, "b": 0.003, "c": 0.003}))
    tab.locator(".card").first.click()
    assert tab.locator(".share").all_text_contents() == [
        "(names)+9.00",
        "3 more, together+0.01",
        "Margin+9.01",
    ]
    assert tab.get_by_text("In brackets are the model's other parts").is_visible()


@pytest.mark.slow
def test_of_five_thousand_photos_few_are_drawn_and_any_can_be_found(model, visit, tmp_path):
    tab = visit(write_page(model, tmp_path, 5000))
    assert tab.locator(".card").count() == 1 + 24
    tab.get_by_text("Show more (4,975)").click()
    assert tab.locator(".card").count() == 1 + 224
    tab.get_by_role("searchbox").fill(">4321.")
    assert tab.locator(".card .file").all_text_contents() == ["<i>4321.png"]


def test_rows_of_features_make_a_page_too(model, visit, tmp_path):
    model.to_html(X[:5], tmp_path / "page.html", {"only": [1, 0, 0]})
    tab = visit(tmp_path / "page.html")
    tab.locator(".card").first.click()
    assert tab.locator(".guess").all_text_contents() == ["only> 99 %"]


def test_too_many_inputs_are_refused(model, tmp_path):
    with pytest.raises(InputError, match="up to 20,000 inputs"):
        model.to_html(np.ones((20_001, 8)), tmp_path / "page.html")
