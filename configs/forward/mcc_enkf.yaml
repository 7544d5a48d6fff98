defaults:
  - enkf

correntropy: {_target_: torchinv.Correntropy, bandwidth: 5.0}
