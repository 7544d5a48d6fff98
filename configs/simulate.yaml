defaults:
  - common
  - _self_
  - experiment: null

output: ???
runs: 100
steps: null  # the system's horizon
