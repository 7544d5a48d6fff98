defaults:
  - common
  - _self_
  - experiment: null
  - override system: none
  - override inverse: ipf
  - override resampler: multinomial

checkpoint: null
trust: false
input: ???
output: ???
