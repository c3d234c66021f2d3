"""A stand-in for FSL's FAST."""

# As FAST does: FSLDIR, voxels above zero, classes by rising mean, and files beside the input.
FAST = """#!{python}
import os, sys
import nibabel as nib, numpy as np
assert os.environ["FSLDIR"] and os.environ["FSLOUTPUTTYPE"] == "NIFTI_GZ" and "-N" in sys.argv
image = nib.load(sys.argv[-1])
po = image.get_fdata()
assert po.max() > 500, "FAST works on log(1 + intensity)"
labels = np.digitize(po, np.percentile(po[po > 0], [10, 60])) + (po > 0)
outputs = dict(seg=labels, pveseg=labels, mixeltype=labels)
outputs |= {{f"pve_{{k}}": labels == k + 1 for k in range(3)}}
for name, data in outputs.items():
    path = sys.argv[-1].rpartition(".nii")[0] + f"_{{name}}.nii.gz"
    nib.save(nib.Nifti1Image(data.astype("f"), image.affine), path)
"""
