_target_: my_model.Drift
_partial_: true
width: 32
