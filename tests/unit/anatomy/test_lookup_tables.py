"""Lookup tables in the formats of other tools."""

import pytest

from hydiprep.anatomy.labels.naming import read_labels

LOOKUPS = {
    "ITK-SNAP": '# IDX\n  0  0 0 0  0 0 0  "Clear Label"\n'
    ' 1 255 0 0 1 1 1 "Left insula"\n 2 255 0 0 0.5 1 1 "Right insula"',
    "FreeSurfer": "#No. Label Name: R G B A\n0 Unknown 0 0 0 0\n"
    "1  ctx-lh-insula 255 192 32 0 # a\n2 ctx-rh-insula 9 9 9 0",
    "MRtrix3": "0 ??? Unknown 0 0 0 0\n1 L.IN ctx-lh-insula 2 9 3 255\n"
    "1 L.IN old 2 9 3 255\n2 R.IN ctx-rh-insula 2 9 3 255",
    "AAL": "0\n1 insula_L 3001\n2 insula_R 3002\n",
    "AAL for SPM": "ING\tinsula_L\t1\nIND\tinsula_R\t2",
    "names with a colour": "1 Left insula 255 0 0 0\n2 Right insula 255 0 0 0",
    "a side after a comma": "1\tinsula, left\n2\tinsula (right)",
    "a side in its own cell": "1,L,insula\n2,insula,R",
    "commas": "1,insula_L,3001\r\n2,insula_R,3002",
}


@pytest.mark.parametrize("text", LOOKUPS.values(), ids=LOOKUPS)
def test_lookup_tables(tmp_path, text):
    (path := tmp_path / "table.txt").write_text(text)
    found = [(label.value, label.region, label.hemisphere) for label in read_labels(path)]
    assert found == [(1, "insula", "L"), (2, "insula", "R")]


def test_numbers_in_lookup_tables(tmp_path):
    (path := tmp_path / "table.txt").write_text(LOOKUPS["AAL"])
    assert [label.value for label in read_labels(path, {0, 3001, 3002})] == [3001, 3002]
    path.write_text("1 Area 4\n2 Area 6")
    assert [label.region for label in read_labels(path)] == ["Area 4", "Area 6"]
    path.write_text("1 Frontal pole 255 0 0 0\n2 Temporal pole 0 255 0 0")
    assert [label.region for label in read_labels(path)] == ["Frontal pole", "Temporal pole"]
    path.write_text('1 255 0 0 1 1 1 "Lesion # 1"\n2 0 255 0 1 1 1 "Lesion # 2"')
    assert [label.region for label in read_labels(path)] == ["Lesion # 1", "Lesion # 2"]
