# Writes output_dir/csv/version_N/metrics.csv. A resumed training starts the next version.
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: csv
