_target_: torchinv.InverseEnKF
assumed: ${assumed}
members: 50
sampled_gain: ${oc.select:sampled_gain,null}
deterministic: false
inflation: 1.0
localisation: null
