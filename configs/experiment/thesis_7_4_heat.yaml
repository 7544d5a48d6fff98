# @package _global_
defaults:
  - override /system: heat_conduction

title: "Heat conduction (7.4.4)"
about: >
  Errors are over all 100 cells, so the RMSE per cell is a tenth of them. As in the thesis, both ensembles start
  uniformly between -10 and 10, while every cell starts at 10.

data:
  test_runs: 50

attackers:
  KF: kf
  EnKF: {_target_: torchinv.EnKF, members: 100, sampled_gain: if_possible, prior: {_target_: torchinv.Uniform, mean: 0, scale: 10}}

defenders:
  I-KF:
    _target_: torchinv.InverseKF
    assumed: {_target_: torchinv.KF, prior: {_target_: torchinv.Gaussian, mean: 10, cov: 0.1}}
  I-EnKF:
    _target_: torchinv.InverseEnKF
    sampled_gain: if_possible
    members: 500
    prior: {_target_: torchinv.Uniform, mean: 0, scale: 10}

claims:
  - says: The KF and the EnKF are as accurate as each other.
    checks:
      - rmse(KF) ~ rmse(EnKF)
  - says: Against the KF, the I-KF beats the I-EnKF.
    checks:
      - rmse(I-KF / KF) < rmse(I-EnKF / KF)
  - says: Against the EnKF, the I-EnKF beats the I-KF.
    checks:
      - rmse(I-EnKF / EnKF) < rmse(I-KF / EnKF)
  - says: The ensemble filters take longer than the KF and the I-KF.
    checks:
      - seconds(EnKF) > seconds(KF)
      - seconds(I-EnKF / KF) > seconds(I-KF / KF)
