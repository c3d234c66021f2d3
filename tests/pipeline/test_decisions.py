"""Decisions at both levels and on a cluster, narrowed tests, and the files for a paper."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from PIL import Image
from scipy.stats import false_discovery_control

from hydiprep.bids.records import load_record
from hydiprep.findings import Finding
from tests.cases.cohorts import decide, group, reported, white_po
from tests.commands import command, participant
from tests.support import QUICK, add_run, checksums, dwimap, new_dataset, record, slab, table

STATS = "group/seg-tissue_test-group_stats.tsv"
TEST = ("--test", "group", "--covariates", "age")


def test_excluding_scans_equals_removing_them(cohort):
    out = cohort[1]
    path = decide(out, "sub-03|||exclude||<b>moved</b>", "08|||exclude||=1+1")
    before = path.read_bytes()
    group(cohort, *TEST)
    decided = {name: (out / name).read_text() for name in (STATS, "group/harmonisation.json")}
    quality = table(out / "group/qc.tsv").set_index("scan")
    assert quality.decision.dropna().to_dict() == {"sub-03": "exclude", "sub-08": "exclude"}
    assert quality.verdict["sub-03"] == record(out, "sub-03")["verdict"]
    assert quality.decision_reason["sub-08"] == "'=1+1" and path.read_bytes() == before
    flow = table(out / "group/flow.tsv")
    assert flow.n_scans.tolist() == [13, 1, 1, 1, 10, 10]
    assert "\\<b\\>moved" in (out / "logs/CITATION.md").read_text()
    assert all("<b>moved" not in (out / page).read_text() for page in ("group.html", "review.html"))

    path.unlink()
    for folder in (root / subject for root in cohort for subject in ("sub-03", "sub-08")):
        shutil.rmtree(folder)
    group(cohort, *TEST)
    assert {name: (out / name).read_text() for name in decided} == decided


def test_a_failed_scan_is_tested_once_it_is_accepted_or_its_fault_is_waived(cohort):
    out = cohort[1]
    for prefix in ("sub-01", "sub-02", "sub-03"):
        replace(load_record(out, prefix), findings=[Finding("x", "uncoded", "fault")]).save(out)
    decide(
        out, "01|||accept", "02|||waive|uncoded", "03|||waive|low-snr", "*|||waive|scans-missing"
    )
    group(cohort, *TEST)
    used = table(out / "group/test-group_scans.tsv")
    assert used.scan[used.used == "no"].tolist() == ["sub-03"]
    assert table(out / "group/qc.tsv").verdict[:3].tolist() == ["fail"] * 3
    assert "line 4" in reported(cohort, "decision-without-effect")
    assert "sub-01, sub-02" in reported(cohort, "verdict-overruled")
    assert "Waived" in reported(cohort, "scans-missing")


def test_dropping_volumes_equals_cutting_them_from_the_file(tmp_path):
    bids, out, dropped = new_dataset(tmp_path / "bids"), tmp_path / "out", [0, 10, 11, 12]
    add_run(bids, "sub-01")
    add_run(bids, "sub-02", volumes=np.delete(np.arange(len(slab()[1])), dropped))
    add_run(bids, "sub-03_run-1", volumes=np.delete(np.arange(len(slab()[1])), dropped))
    add_run(bids, "sub-03_run-2", slab()[0][::-1])
    options = "--models", "tensor", "qspace", "--streamlines", 0
    participant(bids, out, *options)
    decide(out, "01|||drop-volumes|0,10-12|striped", "03||run-2|exclude")
    command("hydiprep", bids, out, "group")
    assert table(out / "group/missing.tsv").set_index("scan").status.to_dict() == dict.fromkeys(
        ("sub-01", "sub-03"), "outdated"
    )
    assert "subjects=(\n  01\n  03\n)" in command(
        "hydiprep-slurm", bids, out, *options, "--dry-run"
    )
    assert "sub-02: up to date" in participant(bids, out, *options)
    for prefix in ("sub-01", "sub-03"):
        for name in (("qspace", "po"), ("tensor", "fa", "inner")):
            assert np.array_equal(dwimap(out, prefix, *name), dwimap(out, "sub-02", *name))

    decide(out, "01|||drop-volumes|12,11,10,0|another reason", "03||run-2|exclude")
    assert participant(bids, out, *options).count("up to date") == 3
    assert "another reason" in (out / "sub-01.html").read_text()
    command("hydiprep", bids, out, "group")
    assert table(out / "group/missing.tsv").empty
    before = checksums(out / "sub-01")
    decide(out, "02|||accept", "01|||drop-volumes|52")
    assert "line 3 drops volume 52" in participant(bids, out, *options, status=2)
    assert checksums(out / "sub-01") == before


def test_an_excluded_scan_is_not_run_and_cannot_fail_the_run(tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01_ses-a"), add_run(bids, "sub-01_ses-b_acq-x_run-1")
    add_run(bids, "sub-02").write_bytes(b"broken")
    rows = "01||sub-01_ses-b_acq-x_run-1|exclude", "02|||exclude||no scan"
    chosen = "--decisions", decide(tmp_path, *rows)
    assert "subjects=(\n  01\n)" in command(
        "hydiprep-slurm", bids, out, *QUICK, *chosen, "--dry-run"
    )
    participant(bids, out, *QUICK, *chosen)
    assert not list(out.glob("sub-01/ses-b/dwi/*"))
    for has_records in (True, False):
        command("hydiprep", bids, out, "group", *chosen)
        assert table(out / "group/missing.tsv").status.tolist() == ["excluded"] * 2
        for path in out.glob("sub-*/log/*_record.json"):
            if has_records and json.loads(path.read_text())["status"] != "done":
                path.unlink()


def test_a_narrowed_test_is_corrected_only_over_itself(cohort):
    group(cohort, *TEST)
    everything = table(cohort[1] / STATS).query("param == 'po' and region != 'CSF'")
    group(cohort, *TEST, "--regions", "wm", "tissue:GM_both", "--measures", "po")
    rows = table(cohort[1] / STATS)
    assert rows.p.tolist() == everything.p.tolist() and len(rows) == 2
    assert rows.q.tolist() == pytest.approx(false_discovery_control(rows.p), rel=1e-5)
    assert "limited to the regions wm and" in (cohort[1] / "logs/CITATION.md").read_text()
    assert "There are: GM, WM, CSF" in group(cohort, *TEST, "--regions", "WN", status=2)
    assert "qspace_po" in group(cohort, *TEST, "--measures", "fo", status=2)


def test_a_quality_figure_is_a_covariate(cohort):
    group(cohort, "--test", "group", "--covariates", "snr_b0")
    values = white_po(cohort).join(table(cohort[1] / "group/qc.tsv").set_index("scan").snr_b0)
    fit = smf.ols("mean ~ I(group != 'control') + site + snr_b0", values).fit()
    (row,) = table(cohort[1] / STATS).query("region == 'WM' and param == 'po'").itertuples()
    assert (row.effect, row.p) == pytest.approx((fit.params.iloc[1], fit.pvalues.iloc[1]), rel=1e-4)
    assert "no scan has the quality figure" in group(cohort, "--covariates", "mean_fd", status=2)


def test_the_files_for_a_paper(cohort):
    bids, out = cohort
    traits = table(bids / "participants.tsv")
    traits["group"] = traits.group.replace("patient", "$1 <b> $2")
    traits.to_csv(bids / "participants.tsv", sep="\t", index=False)
    command(
        "hydiprep", *cohort, "group", *TEST, "--regions", "WM", "--measures", "po", pictures=True
    )
    figure = out / "group/figures/seg-tissue_test-group_region-WM_model-qspace_param-po_figure.png"
    assert Image.open(figure).info["dpi"] == pytest.approx((300, 300), abs=0.1)
    assert "$1 &lt;b&gt; $2" in figure.with_suffix(".svg").read_text()
    assert "12 scans of 12 subjects" in (out / "group/figures/flow.svg").read_text()
    ages = traits[:12].query("group == 'control'").age
    cells = table(out / "group/demographics.tsv").set_index("variable")["group control"]
    mean, sd = map(float, cells.filter(like="age").iloc[0].split(" ± "))
    assert (mean, sd) == pytest.approx((ages.mean(), ages.std()), abs=0.5)
    methods = (out / "logs/CITATION.md").read_text()
    assert methods.count("At site") == 2 and methods.count("were fitted by weighted") == 1
    assert "voxels of 5 × 5 × 5 mm" in methods and "not processed (n = 1)" in methods
    group(cohort)
    assert not figure.exists() and (out / "group/outdated" / figure.name).exists()


def test_a_copied_image_and_a_short_row_are_named(cohort):
    bids, out = cohort
    for path in (bids / "sub-01/dwi").iterdir():
        shutil.copy(path, bids / "sub-13/dwi" / path.name.replace("sub-01", "sub-13"))
    participant(bids, out, *QUICK, "--po-bmax", 6000, "--participant-label", 13)
    lines = (bids / "participants.tsv").read_text().splitlines()
    lines[3] = lines[3].rpartition("\t")[0]
    (bids / "participants.tsv").write_text("\n".join(lines))
    command("hydiprep", bids, out, "group")
    assert "sub-01 = sub-13" in reported(cohort, "image-used-twice")
    assert "line 4 of participants.tsv" in reported(cohort, "row-short")
