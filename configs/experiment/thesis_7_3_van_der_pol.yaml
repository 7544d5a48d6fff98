# @package _global_
defaults:
  - override /system: van_der_pol

title: "Van der Pol oscillator (7.4.3)"
about: >
  Errors are over both components.

data:
  test_runs: 100

attackers:
  EKF: ekf
  EnKF: {_target_: torchinv.EnKF, members: 30, sampled_gain: if_possible}

defenders:
  I-EKF:
    _target_: torchinv.InverseEKF
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-EnKF:
    _target_: torchinv.InverseEnKF
    sampled_gain: if_possible
    members: 50

claims:
  - says: The EnKF is a little better than the EKF.
    checks:
      - rmse(EnKF) <~ rmse(EKF)
  - says: Against the EnKF, the I-EnKF beats the I-EKF.
    checks:
      - rmse(I-EnKF / EnKF) < rmse(I-EKF / EnKF)
  - says: Against the EKF, the two have the same error.
    checks:
      - rmse(I-EnKF / EKF) ~ rmse(I-EKF / EKF)
  - says: A wrong guess at the attacker hurts the I-EKF, but not the I-EnKF.
    checks:
      - rmse(I-EKF / EnKF) > rmse(I-EKF / EKF)
      - rmse(I-EnKF / EKF) ~ rmse(I-EnKF / EnKF)
  - says: The ensemble filters take longer than the EKF and the I-EKF.
    checks:
      - seconds(EnKF) > seconds(EKF)
      - seconds(I-EnKF / EKF) > seconds(I-EKF / EKF)
