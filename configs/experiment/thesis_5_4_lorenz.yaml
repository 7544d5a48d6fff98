# @package _global_
defaults:
  - override /system: lorenz63

title: "Lorenz-63 (5.3.4)"
about: >
  The horizon is ours. The attacker starts far from the true state, and the inverse filters start at the true state.
  The measurement hardly tells the attractor's two wings apart, so all filters lose the state, far above the bounds.

data:
  test_runs: 50

attackers:
  UKF: {_target_: torchinv.UKF, kappa: 1.5}
  QKF: {_target_: torchinv.QKF, order: 5}
  CQKF: {_target_: torchinv.CQKF, order: 2}

defenders:
  I-UKF:
    _target_: torchinv.InverseUKF
    kappa: 2
    assumed: {_target_: torchinv.UKF, kappa: 1.5}
  I-QKF:
    _target_: torchinv.InverseQKF
    order: 3
    assumed: {_target_: torchinv.QKF, order: 3}
  I-CQKF:
    _target_: torchinv.InverseCQKF
    order: 2

claims:
  - says: The QKF and the CQKF beat the UKF.
    checks:
      - rmse(QKF) < rmse(UKF)
      - rmse(CQKF) < rmse(UKF)
  - says: The I-UKF has about the error of the attacker that it faces.
    checks:
      - rmse(I-UKF / UKF) ~ rmse(UKF)
      - rmse(I-UKF / QKF) ~ rmse(QKF)
      - rmse(I-UKF / CQKF) ~ rmse(CQKF)
  - says: The I-QKF beats each attacker's own error.
    checks:
      - rmse(I-QKF / UKF) < rmse(UKF)
      - rmse(I-QKF / QKF) < rmse(QKF)
      - rmse(I-QKF / CQKF) < rmse(CQKF)
  - says: The I-CQKF has about the error of the attacker that it faces.
    checks:
      - rmse(I-CQKF / UKF) ~ rmse(UKF)
      - rmse(I-CQKF / QKF) ~ rmse(QKF)
      - rmse(I-CQKF / CQKF) ~ rmse(CQKF)
  - says: The bounds of the I-UKF and the I-CQKF equal the forward bound.
    checks:
      - bound(I-UKF / UKF) ~ bound(UKF)
      - bound(I-CQKF / CQKF) ~ bound(CQKF)
  - says: The I-QKF's bound is a little higher.
    checks:
      - bound(I-QKF / QKF) >~ bound(QKF)
  - says: The I-QKF beats the I-UKF and the I-CQKF.
    checks:
      - rmse(I-QKF / QKF) < rmse(I-UKF / UKF)
      - rmse(I-QKF / QKF) < rmse(I-CQKF / CQKF)
  - says: The QKF takes longer than the UKF.
    checks:
      - seconds(QKF) > seconds(UKF)
  - says: The I-UKF is fastest, then the I-CQKF, then the I-QKF.
    checks:
      - seconds(I-UKF / UKF) < seconds(I-CQKF / UKF)
      - seconds(I-CQKF / UKF) < seconds(I-QKF / UKF)
