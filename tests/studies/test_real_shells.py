"""The command on two real slices with eight shells."""

import numpy as np
import pytest
from selenium.webdriver import Keys

from tests.browser import opened
from tests.commands import participant
from tests.support import derivative, dice, dwimap, load, statistic, table


@pytest.fixture(scope="module")
def multishell(real_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("multishell")
    participant(real_data / "multishell", out, "--preprocessed", "--compare-shells", pictures=True)
    return out


def test_two_slices_of_eight_shells(real_data, multishell):
    supplied = load(real_data / "multishell/derivatives/masks", "sub-01", "desc-brain_mask")
    assert dice(load(multishell, "sub-01", "desc-brain_mask") > 0, supplied > 0) > 0.95
    po, fa = (
        statistic(multishell, "sub-01", "tissue", *m, column="median")
        for m in (("qspace", "po"), ("tensor", "fa", "inner"))
    )
    assert po["WM"] > 1.3 * po["GM"] > 2 * po["CSF"]
    assert fa["WM"] > 0.4 > 0.25 > fa["GM"]
    midline = dwimap(multishell, "sub-01", "tensor", "colorfa", "inner")[50:54, 30:75, 0].reshape(
        -1, 3
    )
    callosum = midline[np.linalg.norm(midline, axis=1) > 0.7]
    assert len(callosum) > 10 and np.mean(callosum.argmax(axis=1) == 0) > 0.8


def test_eight_shells_are_compared_in_neighbouring_runs(multishell):
    rows = (
        table(derivative(multishell, "sub-01", "seg-tissue_shellstats.tsv"))
        .query("region == 'WM'")
        .set_index("shells")
    )
    assert len(rows) == 36 and np.isnan(rows.qa_snr["750"])
    assert (
        rows.angle_mean["1500"]
        > rows.angle_mean["3750+4500+5200+6000"]
        > rows.angle_mean.iloc[-1]
        == 0
    )


def test_the_subject_report_opens_and_its_slider_moves(multishell):
    with opened(multishell / "sub-01.html") as page:
        page.find_element("css selector", "main summary").click()
        text = page.find_element("tag name", "body").text
        assert "could not be drawn" not in text
        for heading in (
            "q-space sampling",
            "SNR per shell",
            "Signal decay",
            "Tissue histograms",
            "Crossing fibres",
            "Comparison of shells",
            "too thin a slab",
        ):
            assert heading in text
        window = page.find_element("css selector", ".window")
        before = window.screenshot_as_png
        page.find_element("css selector", ".slider input").send_keys(Keys.HOME)
        assert window.screenshot_as_png != before
