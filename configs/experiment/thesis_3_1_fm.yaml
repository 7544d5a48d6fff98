# @package _global_
defaults:
  - override /system: fm_demodulator

title: "FM demodulator, Taylor-series filters (3.4.1)"
about: >
  The horizon is ours. Errors are over both components, with the phase wrapped. The phase moves by about 10 rad a
  step, so no filter can predict it and most differences are small. Every filter starts from a random mean, as in
  the thesis.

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
  SOEKF: soekf
  GS-EKF: {_target_: torchinv.GSEKF, components: 5}

defenders:
  I-EKF:
    _target_: torchinv.InverseEKF
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-SOEKF:
    _target_: torchinv.InverseSOEKF
    assumed: {_target_: torchinv.SOEKF, prior: "${system.inverse_prior}"}
  I-GS-EKF-2:
    _target_: torchinv.InverseGSEKF
    components: 2
    assumed: {_target_: torchinv.GSEKF, components: 5, prior: "${system.inverse_prior}"}
  I-GS-EKF-5:
    _target_: torchinv.InverseGSEKF
    components: 5
    assumed: {_target_: torchinv.GSEKF, components: 5, prior: "${system.inverse_prior}"}

claims:
  - says: The forward GS-EKF beats the EKF and the SOEKF.
    checks:
      - rmse(GS-EKF) < rmse(EKF)
      - rmse(GS-EKF) < rmse(SOEKF)
  - says: Second-order terms make no difference to the forward filter.
    checks:
      - rmse(SOEKF) ~ rmse(EKF)
  - says: The I-EKF and the I-SOEKF have similar bounds.
    checks:
      - bound(I-EKF / EKF) ~ bound(I-SOEKF / SOEKF)
  - says: The I-EKF and the I-SOEKF settle at the same error.
    checks:
      - late(I-EKF / EKF) ~ late(I-SOEKF / SOEKF)
  - says: That error is above their forward filters'.
    checks:
      - late(I-EKF / EKF) > late(EKF)
      - late(I-SOEKF / SOEKF) > late(SOEKF)
  - says: None of these four filters reaches its bound.
    checks:
      - rmse(EKF) >> bound(EKF)
      - rmse(SOEKF) >> bound(SOEKF)
      - rmse(I-EKF / EKF) >> bound(I-EKF / EKF)
      - rmse(I-SOEKF / SOEKF) >> bound(I-SOEKF / SOEKF)
  - says: The inverse filters come closer to their bounds than the forward ones.
    checks:
      - gap(I-EKF / EKF) < gap(EKF)
      - gap(I-SOEKF / SOEKF) < gap(SOEKF)
  - says: With two components, the I-GS-EKF has the error of the forward GS-EKF.
    checks:
      - rmse(I-GS-EKF-2 / GS-EKF) ~ rmse(GS-EKF)
  - says: With five, it beats both of those.
    checks:
      - rmse(I-GS-EKF-5 / GS-EKF) < rmse(I-GS-EKF-2 / GS-EKF)
      - rmse(I-GS-EKF-5 / GS-EKF) < rmse(GS-EKF)
  - says: The I-EKF and the I-SOEKF do alike, whichever of the two the attacker runs.
    checks:
      - rmse(I-EKF / EKF) ~ rmse(I-SOEKF / EKF)
      - rmse(I-EKF / SOEKF) ~ rmse(I-SOEKF / SOEKF)
  - says: The I-EKF does better against a GS-EKF than against the EKF that it assumes.
    checks:
      - rmse(I-EKF / GS-EKF) < rmse(I-EKF / EKF)
  - says: The I-GS-EKF beats the I-EKF against either attacker.
    checks:
      - rmse(I-GS-EKF-5 / GS-EKF) < rmse(I-EKF / GS-EKF)
      - rmse(I-GS-EKF-5 / EKF) < rmse(I-EKF / EKF)
