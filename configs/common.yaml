# What all commands share. Each command's file adds its own keys.
defaults:
  - _self_
  - system: growth
  - forward: enkf
  - inverse: dpf
  - assumed: default
  - resampler: soft
  - proposal: mixture
  - observation: gaussian
  - loss: mixed
  - trainer: default
  - data: simulated
  - optional schedule: ${inverse}
  - optional recipe: ${inverse}/${proposal}
  - optional gain: ${system}
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

seed: 0
dtype: float32
overwrite: false
truncate: null  # in training, cut gradients through time after every so many steps
sampled_gain: null  # of every ensemble filter that does not choose its own; gain/ sets it for a system

optimizer:
  lr: 2.0e-2
  weight_decay: 0.01
  model_lr: null  # for the numbers of a known model; lr by default
  muon: null  # for the networks' inner matrices: true with inverse=gru or proposal=mixture, and otherwise AdamW

data:
  labelled_runs: null  # hide the labels of all training runs but this many
  labelled_share: 0.0  # at least this share of each batch has labels
  symmetries: []  # such as [{x0: -x0, a0: -a0}]: swaps and sign changes that turn a run into another possible run
  # These stand here, and not in data/, so that a large system's config can lower them.
  # Each is a number of runs to simulate or, for a log, a list of run ids.
  train_runs: 10000
  val_runs: 300
  test_runs: 1000
  chunk_runs: null  # runs that a filter scores or predicts at once; by default as many as keep its particles small
  # What a log may not show about itself
  encoding: null  # such as cp1251; by default UTF-8, and failing that cp1252
  time_unit: null  # s, ms, us, ns, minutes, hours or days; by default seconds, or what fits a Unix time or a date
  date_format: null  # such as %d/%m/%Y; by default the one that fits every row
  # How a log's rows become runs, in this order
  where: null  # such as {subject: ann, width: [11, 13], k: {max: 50}}: the rows to take
  lag: 0  # rows by which a comes later than x, or a lag for each column, such as {response: 12}
  skip: 0  # rows to drop at the start of each run
  centre: false  # true, or a list of columns: subtract each run's own mean

# The known-model filters in the table that ends a training. They are left out with system=none.
baselines:
  - {_target_: torchinv.InverseEKF}
  - {_target_: torchinv.InverseEnKF, members: 50, sampled_gain: "${sampled_gain}"}
  - {_target_: torchinv.InversePF, particles: 50, assumed: "${assumed}"}
  - {_target_: torchinv.InversePF, particles: 50, assumed: "${forward}"}

# The commands write their own outputs, once they have checked the paths.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:  # for Hydra's own records, and the logs of Slurm jobs. Job N writes its results to output_dir/N.
    dir: ${oc.select:output_dir,multirun}/sweep-${now:%Y-%m-%d_%H-%M-%S}
