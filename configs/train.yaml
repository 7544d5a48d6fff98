defaults:
  - common
  - _self_
  - experiment: null

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
