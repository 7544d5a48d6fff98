defaults:
  - common
  - _self_
  - experiment: null
  - override inverse: ipf
  - override resampler: multinomial

# Lists of forward and inverse choices, or mappings from a label to a choice or to a _target_ mapping.
# They take the place of the single forward and inverse.
attackers: null
defenders: null
bounds: true
compile: false  # compile the step of each defender, which pays on thousands of particles

checkpoint: null
held_out: false  # score only the runs of a log that the checkpoint was neither trained nor validated on
trust: false
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
