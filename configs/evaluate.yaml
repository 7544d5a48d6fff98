defaults:
  - common
  - _self_
  - experiment: null
  - override inverse: ipf
  - override resampler: multinomial

checkpoint: null
trust: false
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
