defaults:
  - common
  - _self_
  - callbacks: null
  - logger: null
  - experiment: null
  - tune: null

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
resume: false  # go on from the last.ckpt in output_dir, if there is one
trust: false  # let the settings of that checkpoint name code outside torchinv
recompute: null  # gradient checkpointing: keep a belief only after every so many steps

# Lightning's own, as mappings from any name to a _target_. They serve the stage that trains the whole filter.
callbacks: {}
logger: {}  # beside TensorBoard

learn: null  # numbers of a known model to fit: a list of names, or a mapping from names to starting values
monitor: loss  # picks best.ckpt: the validation loss, one of its terms, or null for the latest
calibrate: auto  # a level, to rescale std so that such intervals hold on the validation runs. auto: 0.9, if they allow it
gaps: null  # the share of training windows in which observations are hidden; a fifth for a learned filter

# A first stage that trains the parts on their own. The trainer's limits apply to each stage.
pretrain:
  steps: null  # with proposal=mixture and labels, as many as suit the data; otherwise none
  batch_size: null  # 64, or fewer for long windows with proposal=mixture
  lr: 1.0e-2
  loss: {components: 1.0, readout: 1.0}
  monitor: loss
  later_share: null  # of optimizer.lr, for these parts in the next stage: 0.02 with proposal=mixture, otherwise 1
  resampler_steps: 500  # for resampler=transformer, whatever the steps above

# CPU threads while fitting. A step is thousands of small operations, which gain nothing from a second thread,
# and slow down badly if it has to wait for a core. null leaves the choice to torch, which suits large networks.
threads: 1
