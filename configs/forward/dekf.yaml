_target_: torchinv.DEKF
amplitude: null  # the prior's standard deviations
decay: 20.0
until: 80
