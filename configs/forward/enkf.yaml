_target_: torchinv.EnKF
members: 25
sampled_gain: ${oc.select:sampled_gain,null}
deterministic: false
inflation: 1.0
localisation: null
