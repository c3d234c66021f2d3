# For: babs init --container-name hydiprep-1-1-0 --container-config babs.yaml \
#        --processing-level subject --queue slurm ...
# Set origin_url, script_preamble and job_compute_space for your site.
# BABS does not act on required_files. To leave out subjects without a diffusion scan, list the
# others in the file of --list-sub-file.
input_datasets:
  BIDS:
    is_zipped: false
    origin_url: /path/to/your/datalad/dataset
    path_in_babs: inputs/data/BIDS

bids_app_args:
  $SUBJECT_SELECTION_FLAG: "--participant-label"
  -w: "$BABS_TMPDIR"
  --nprocs: "2"
  --mem: "8000M"

singularity_args:
  - --cleanenv

# The dataset's description and the subject's page lie beside its folder, so zip them all.
all_results_in_one_zip: true
zip_foldernames:
  hydiprep: "1-1-0"

cluster_resources:
  interpreting_shell: /bin/bash
  hard_memory_limit: 8G
  number_of_cpus: "2"
  hard_runtime_limit: "1:00:00"

script_preamble: |
  source /path/to/the/environment/of/babs/bin/activate

job_compute_space: "/tmp"
