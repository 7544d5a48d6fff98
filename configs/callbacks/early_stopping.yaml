# Stops once the monitored value has not fallen for `patience` validations.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/loss
  patience: 3
  min_delta: 0.0
