"""The review page, and a subject's page, in a real browser."""

import shutil

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from hydiprep.decisions import read_decisions
from tests.browser import opened
from tests.cases.cohorts import decide, group
from tests.commands import participant
from tests.support import table

pytestmark = pytest.mark.browser
STATS = "group/seg-tissue_test-group_stats.tsv"


def press(page, *keys):
    ActionChains(page).send_keys(*keys).perform()


def current(page):
    return page.find_element("css selector", ".current").get_attribute("data-scan")


def saved(page, folder):
    page.execute_cdp_cmd(
        "Page.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)}
    )
    press(page, "s")
    WebDriverWait(page, 20).until(lambda _: (folder / "decisions.tsv").exists())
    return folder / "decisions.tsv"


def test_decisions_by_keyboard_change_the_tests_as_leaving_the_scans_out_does(cohort, tmp_path):
    out, copy = cohort[1], tmp_path / "copied elsewhere"
    participant(*cohort, "--reports-only", pictures=True)
    path = out / "sub-05/dwi/sub-05_desc-qc_metrics.json"
    path.write_text(path.read_text().replace('"SNRb0": 2', '"SNRb0": '))
    group(cohort)
    shutil.copytree(out / "group", copy / "group")
    with opened(copy / shutil.copy(out / "review.html", copy)) as page:
        assert current(page) == "sub-05"
        assert "SNR of b0" in page.find_element("css selector", ".current .outlier").text
        press(page, "x", "<b>", Keys.ENTER, "a", "a", "z")
        second = current(page)
        press(page, "x", '=1+1 "so"', Keys.ENTER)
        page.refresh()
        assert "1 are accepted and 2 excluded" in page.find_element("id", "progress").text
        assert "unsaved" in page.find_element("id", "status").text
        Select(page.find_element("id", "state")).select_by_visible_text("exclude")
        texts = [own.text for own in page.find_elements("class name", "decision")]
        assert texts == ["exclude <b>", 'exclude =1+1 "so"']
        file = saved(page, tmp_path)
    rows = [row for row in read_decisions(file) if row.action == "exclude"]
    assert [(row.scan, row.reason) for row in rows] == [("sub-05", "<b>"), (second, '=1+1 "so"')]
    assert "\t=1" not in file.read_text()
    group(cohort, "--test", "group", "--decisions", file)
    decided = table(out / STATS)
    others = [f"sub-{n:02}" for n in range(1, 13) if f"sub-{n:02}" not in ("sub-05", second)]
    group(cohort, "--test", "group", "--participant-label", *others)
    assert decided.equals(table(out / STATS)) and set(decided.n) == {10}


def test_a_file_is_loaded_filtered_and_saved_without_losing_a_row(cohort, tmp_path):
    decide(cohort[1], "13|||exclude||never ran")
    group(cohort)
    given = tmp_path / "given.csv"
    lines = [
        "Participant ID;action;target;reason",
        "13;exclude;;never ran",
        '02;drop volumes;"3,4";é;',
    ]
    given.write_bytes("\r\n".join(lines).encode("cp1252"))
    with opened(cohort[1] / "review.html") as page:
        page.find_element("id", "file").send_keys(str(given))
        WebDriverWait(page, 20).until(
            lambda _: "Loaded 2" in page.find_element("id", "status").text
        )
        Select(page.find_element("id", "site")).select_by_visible_text("site2")
        assert len(page.find_elements("class name", "card")) == 6
        scan = current(page)
        press(page, "d", "7,10-12", Keys.TAB, "striped", Keys.ENTER)
        rows = read_decisions(saved(page, tmp_path))
    assert [row[:6] for row in rows] == [
        ("13", None, None, "exclude", "", "never ran"),
        ("02", None, None, "drop-volumes", "3-4", "é"),
        (scan[4:], None, f"{scan}_dwi", "drop-volumes", "7,10-12", "striped"),
    ]


def test_a_subjects_first_screen_has_the_verdict_the_figures_and_the_brain(cohort):
    decide(cohort[1], "01|||exclude||<b>")
    participant(*cohort, "--reports-only", "--participant-label", "01", pictures=True)
    with opened(cohort[1] / "sub-01.html") as page:
        height = page.execute_script("return innerHeight")
        for selector in (".verdict", ".figures", "img"):
            box = page.find_element("css selector", selector).rect
            assert 0 < box["height"] <= height - box["y"]
        assert page.find_element("class name", "decision").text.endswith("Reason: <b>")
        assert not page.find_element("class name", "plan").is_displayed()
        body = page.find_element("tag name", "body")
        light = body.value_of_css_property("background-color")
        page.find_element("id", "theme").click()
        assert body.value_of_css_property("background-color") != light
        assert "could not be drawn" not in body.text


def test_unsaved_decisions_are_merged_with_a_file_that_has_changed(cohort, tmp_path):
    group(cohort)
    with opened(cohort[1] / "review.html") as page:
        first = current(page)
        press(page, "a")
        decide(cohort[1], "13|||exclude||by a colleague")
        group(cohort)
        page.refresh()
        rows = read_decisions(saved(page, tmp_path))
    assert [(row.subject, row.action) for row in rows] == [("13", "exclude"), (first[4:], "accept")]
