"""What the figures of a paper and of a report show."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from hydiprep.cohort.inference.regional import regional_tests
from hydiprep.cohort.overview import trace_flow
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.members import Cohort
from hydiprep.report.cohort.effect_figures import draw_effect
from hydiprep.report.cohort.methods import study_methods
from hydiprep.report.cohort.ranking import Effect
from hydiprep.report.drawing import distinct_colours
from hydiprep.report.planes import best_cuts
from hydiprep.report.plots import Plot
from tests.cases.regional import frame_test, null_values, scans


def drawn(rng, name, most_sessions=1):
    frame = scans(rng, most_sessions=most_sessions)
    members, hypothesis = frame_test(frame, name)
    values = null_values(rng, frame, 1) + (frame.group == "patient").to_numpy()[:, None]
    table = np.dstack([*[values] * 5, np.ones(values.shape)])
    measures = Measures(members, ["r\tL\tqspace\tpo\tn/a\t1"], table)
    rows, axes = regional_tests(measures, hypothesis), Figure().subplots()
    draw_effect(axes, [Effect(hypothesis, "hydi", row) for row in rows], measures)
    points = [own.get_offsets() for own in axes.collections if own.get_gid() == "points"]
    return SimpleNamespace(frame=frame, row=rows[0], axes=axes, points=np.vstack(points))


def test_the_groups_points_differ_by_the_tested_effect(rng):
    figure = drawn(rng, "group")
    x, y = figure.points.T
    assert y[x > 0.5].mean() - y[x < 0.5].mean() == pytest.approx(figure.row["effect"])
    assert np.sum(x > 0.5) == np.sum(figure.frame.group == "patient")
    assert figure.axes.get_xticklabels()[1].get_text().startswith("patient")


def test_the_points_of_a_number_have_the_tested_slope(rng):
    figure = drawn(rng, "age")
    assert np.polyfit(*figure.points.T, 1)[0] == pytest.approx(figure.row["effect"])


@pytest.mark.parametrize("name", ["session", "group:session"])
def test_each_subject_has_a_trajectory(rng, name):
    figure = drawn(rng, name, most_sessions=2)
    thin = [line for line in figure.axes.lines if line.get_alpha() == 0.25]
    lengths = sorted(len(line.get_xdata()) for line in thin)
    assert lengths == sorted(figure.frame.groupby("subject").size())
    assert figure.axes.get_xlabel() == "session"


def test_the_scans_paragraphs_become_one(rng, tmp_path):
    members, _ = frame_test(scans(rng, 6), "group")
    for number, member in enumerate(members):
        field = "A field was used [@andersson2003]. " if member.site == "b" else ""
        dropped = " Volumes were dropped." if number == 0 else ""
        member.record.protocol |= {"description": "1 b0, b=1000 ×30"}
        member.record.methods = (
            f"Data. It had 1.{number} channels. {field}The b0 was fitted.{dropped}"
        )
    cohort = Cohort(tmp_path, members, [], None, [], {}, [])
    text = study_methods(cohort, trace_flow(cohort, [], False), "", "")["Processing"]
    assert text.endswith(
        "It had 1.0 to 1.5 channels. A field was used [@andersson2003] (at b). The b0 was fitted."
        " Volumes were dropped (in 1 of the 6 scans)."
    )


def test_both_cuts_go_through_labels_even_if_the_first_meets_them_all():
    numbers = np.zeros((20, 20, 20), int)
    numbers[8:14, 5:9, 10:13], numbers[8:14, 11:15, 10:13] = 1, 2
    for axis in range(3):
        cuts = best_cuts(numbers, axis)
        assert cuts[0] != cuts[1] and all(numbers.take(cut, axis).any() for cut in cuts)


def test_every_region_of_a_large_atlas_has_its_own_colour():
    assert len(set(distinct_colours(400))) == 400


def test_a_plot_puts_points_at_their_ticks():
    plot = Plot((0, 10), (0.01, 1), is_log=True)
    plot.y_ticks = [0.01, 0.1, 1]
    plot.dots([4, np.nan], [0.1, 1], "red")
    described = plot.described()
    (x,) = (place for place, name in described["x_ticks"] if name == "4")
    low, middle, high = (place for place, _ in described["y_ticks"])
    assert described["marks"][0]["path"] == f"M{x} {middle}h0"
    assert high < low and middle == (low + high) / 2


@pytest.mark.parametrize("name", ["group", "session"])
def test_with_sessions_missing_the_means_still_differ_by_the_tested_effect(rng, name):
    figure = drawn(rng, name, most_sessions=2)
    means = figure.axes.containers[0].lines[0].get_ydata()
    assert means[1] - means[0] == pytest.approx(figure.row["effect"])
    assert len(figure.points) == (30 if name == "group" else len(figure.frame))
