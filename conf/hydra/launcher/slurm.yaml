# Each job checkpoints before its time limit, is requeued, and resumes.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 4
signal_delay_s: 120
max_num_timeout: 100
