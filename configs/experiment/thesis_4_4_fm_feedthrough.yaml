# @package _global_
defaults:
  - override /system: fm_demodulator_input

title: "FM demodulator with feed-through (4.3.2)"
about: >
  The input flips from pi/4 to -pi/4 after step 50. The thesis starts the inverse filter at the true state. We start
  it at another draw from the same distribution, which is as far from the attacker's start. The measurement cannot
  tell the phase from the input, so the attacker puts all of it into the input and never corrects its state. The
  forward bound takes the input as known.

# Every filter draws its own starting mean.
start:
  _target_: torchinv.Independent
  parts:
    - {_target_: torchinv.Gaussian, mean: 0.0, cov: 1.0}
    - {_target_: torchinv.Uniform, mean: 0.0, scale: 3.141592653589793}

system:
  initial_estimate: null
  prior: {_target_: torchinv.RandomStart, means: "${start}", cov: 10.0}
  inverse_prior: {_target_: torchinv.RandomStart, means: "${start}", cov: 15.0}
  feedthrough: true

dtype: float64

data:
  test_runs: 500

attackers:
  EKF: unknown_input_ekf

defenders:
  I-EKF: unknown_input_iekf

claims:
  - says: The flip does not raise either filter's error.
    moot: The flip is small beside the phase's noise of 10 rad a step.
    checks:
      - rmse51-60(EKF) ~ rmse41-50(EKF)
      - rmse51-60(I-EKF / EKF) ~ rmse41-50(I-EKF / EKF)
  - says: The inverse filter's error is below the forward filter's.
    moot: The attacker never corrects its state.
    checks:
      - rmse(I-EKF / EKF) < rmse(EKF)
