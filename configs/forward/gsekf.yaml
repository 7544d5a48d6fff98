_target_: torchinv.GSEKF
components: 5
spread: 0.5
