#!/usr/bin/env bash
# MRtrix3 from a raw scan to streamlines: chain.sh STEM MASK STREAMLINES OUT_DIR
# It prints each command's seconds.
set -euo pipefail
stem=$1 mask=$2 streamlines=$3
mkdir -p "$4" && cd "$4"
step() { TIMEFORMAT="$1 %0R"; { time "$@" -force -quiet 2>&3; } 3>&2 2>&1; }

step mrconvert "$stem.nii.gz" -fslgrad "$stem.bvec" "$stem.bval" raw.mif
step dwidenoise raw.mif denoised.mif -mask "$mask"
step mrdegibbs denoised.mif dwi.mif
step dwi2tensor dwi.mif tensor.mif -mask "$mask"
step tensor2metric tensor.mif -fa fa.nii.gz -adc md.nii.gz -vector v1.nii.gz -mask "$mask"
step dwi2response dhollander dwi.mif wm.txt gm.txt csf.txt -mask "$mask"
step dwi2fod msmt_csd dwi.mif wm.txt fod.mif gm.txt gm.mif csf.txt csf.mif -mask "$mask"
step sh2peaks fod.mif peaks.nii.gz -mask "$mask"
step tckgen fod.mif streamlines.tck -algorithm SD_STREAM -seed_image "$mask" -mask "$mask" \
  -select "$streamlines" -step 1 -angle 45 -minlength 20
