# Several processes, each with its own batches. data.batch_size is per process.
defaults:
  - default

devices: 2
