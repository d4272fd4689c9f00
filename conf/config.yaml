# Every key is described in docs/configuration.md.
defaults:
  - _self_
  - action: phi4
  - prior: gaussian
  - coupling: cnn
  - update: heatbath
  - protocol: linear
  - train/quick  # fills in what a preset of your own leaves out
  - train: quick
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

lattice:
  ns: 16
  nt: 8
  dim: 2
n_ab: 24
n_sb: 24

measure:
  n_meas: 200000
  scan: false
  reverse: false
  thermalisation: 200
  independence_mh: false
  save_configs: 0
  target_error: null
  max_n_meas: 50000000
  pilot_samples: 50000
  stay: 0
  scan_kappa: null
  scan_over: null
  scan_at: null
  relative: false
  scan_blocks: null
  check_samples: 256
  round_trip: null
  target_of: free_energy
  minutes: null
  extended: null

backend: auto
device: auto
dtype: float32
compile: false
threads: null
seed: 0
checkpoint_seconds: 60
max_solve_hours: 24
run: null
resume: null
note: ""

hydra:
  job:
    name: snfrun
    chdir: false
    config: {override_dirname: {exclude_keys: [note]}}
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique:}-sweep
    subdir: auto
