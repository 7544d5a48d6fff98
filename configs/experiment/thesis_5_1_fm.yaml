# @package _global_
defaults:
  - override /system: fm_demodulator

title: "FM demodulator, sigma-point filters (5.3.1)"
about: >
  As in the thesis, the I-UKF assumes kappa = 2 against a UKF with kappa = 1, and the I-QKF assumes order 5 against
  a QKF of order 3. The sigma points of the phase span several turns, so results depend on how angles are averaged,
  and those attackers are too non-linear for an inverse bound.

# Every filter, and every component of a Gaussian sum, draws its own starting mean.
start:
  _target_: torchinv.Independent
  parts:
    - {_target_: torchinv.Gaussian, mean: 0.0, cov: 1.0}
    - {_target_: torchinv.Uniform, mean: 0.0, scale: 3.141592653589793}

system:
  initial_estimate: null
  prior: {_target_: torchinv.RandomStart, means: "${start}", cov: 10.0}
  inverse_prior: {_target_: torchinv.RandomStart, means: "${start}", cov: 5.0}

dtype: float64

data:
  test_runs: 500

attackers:
  EKF: ekf
  UKF: {_target_: torchinv.UKF, kappa: 1}
  CKF: ckf
  QKF: {_target_: torchinv.QKF, order: 3}

defenders:
  I-EKF:
    _target_: torchinv.InverseEKF
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-UKF:
    _target_: torchinv.InverseUKF
    kappa: 1
    assumed: {_target_: torchinv.UKF, kappa: 2, prior: "${system.inverse_prior}"}
  I-CKF:
    _target_: torchinv.InverseCKF
    assumed: {_target_: torchinv.CKF, prior: "${system.inverse_prior}"}
  I-QKF:
    _target_: torchinv.InverseQKF
    order: 3
    assumed: {_target_: torchinv.QKF, order: 5, prior: "${system.inverse_prior}"}

claims:
  - says: The EKF is the most accurate forward filter.
    checks:
      - rmse(EKF) < rmse(UKF)
      - rmse(EKF) < rmse(CKF)
      - rmse(EKF) < rmse(QKF)
  - says: The QKF is the least accurate.
    checks:
      - rmse(QKF) > rmse(EKF)
      - rmse(QKF) > rmse(UKF)
      - rmse(QKF) > rmse(CKF)
  - says: The UKF and the CKF are about as accurate.
    checks:
      - rmse(UKF) ~ rmse(CKF)
  - says: The EKF has a higher NCI than the UKF.
    checks:
      - nci(EKF) > nci(UKF)
  - says: Each against its own attacker, the I-UKF is worse than the I-EKF.
    checks:
      - rmse(I-UKF / UKF) > rmse(I-EKF / EKF)
  - says: Against an EKF, the I-UKF, the I-CKF and the I-QKF all beat the I-EKF.
    checks:
      - rmse(I-UKF / EKF) < rmse(I-EKF / EKF)
      - rmse(I-CKF / EKF) < rmse(I-EKF / EKF)
      - rmse(I-QKF / EKF) < rmse(I-EKF / EKF)
  - says: A UKF attacker raises the I-EKF's error and NCI.
    checks:
      - rmse(I-EKF / UKF) > rmse(I-EKF / EKF)
      - nci(I-EKF / UKF) > nci(I-EKF / EKF)
  - says: The EKF, the UKF and their inverses are all overconfident.
    checks:
      - nci(EKF) > 0
      - nci(UKF) > 0
      - nci(I-EKF / EKF) > 0
      - nci(I-UKF / UKF) > 0
  - says: The I-UKF is the most credible of them.
    checks:
      - off(I-UKF / UKF) < off(EKF)
      - off(I-UKF / UKF) < off(UKF)
      - off(I-UKF / UKF) < off(I-EKF / EKF)
  - says: The I-UKF beats the forward UKF, despite its wrong kappa.
    checks:
      - rmse(I-UKF / UKF) < rmse(UKF)
  - says: The I-UKF does better against a CKF than against a UKF.
    checks:
      - rmse(I-UKF / CKF) < rmse(I-UKF / UKF)
  - says: Each against its own attacker, the I-CKF equals the I-EKF and the I-QKF beats it.
    checks:
      - rmse(I-CKF / CKF) ~ rmse(I-EKF / EKF)
      - rmse(I-QKF / QKF) < rmse(I-EKF / EKF)
  - says: The sigma-point inverses do best against the EKF.
    checks:
      - rmse(I-UKF / EKF) < rmse(I-UKF / UKF)
      - rmse(I-CKF / EKF) < rmse(I-CKF / CKF)
      - rmse(I-QKF / EKF) < rmse(I-QKF / QKF)
