"""From a job file to a result file: runs, scans, checkpoints, merging and SLURM. No physics."""
