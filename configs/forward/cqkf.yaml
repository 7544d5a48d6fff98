_target_: torchinv.CQKF
order: 2
