# @package _global_
defaults:
  - override /system: fm_demodulator

title: "FM demodulator, RKHS filters (6.3.1)"
about: >
  The RKHS attackers know h and R. As in the thesis, the inverse RKHS filters know nothing and do not use x, so
  their state has no fixed meaning, and their RMSE says little about what they have learned. The ALD settings are
  ours.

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
  RKHS-EKF:
    _target_: torchinv.RKHSEKF
    known: [h, R]
    dictionary: {_target_: torchinv.SlidingWindow, size: 2}
    kernel_width: 5.477  # sqrt(30)
    rescale_noise: false
    initial_process_noise: [1.0, 10.0]
  RKHS-UKF:
    _target_: torchinv.RKHSUKF
    kappa: 5
    known: [h, R]
    dictionary: {_target_: torchinv.SlidingWindow, size: 2}
    kernel_width: 5.477  # sqrt(30)
    rescale_noise: false
    initial_process_noise: [1.0, 10.0]

defenders:
  I-EKF:
    _target_: torchinv.InverseEKF
    assumed: {_target_: torchinv.EKF, prior: "${system.inverse_prior}"}
  I-RKHS-EKF:
    _target_: torchinv.InverseRKHSEKF
    known: []
    use_state: false
    dictionary: {_target_: torchinv.ALD}
    kernel_width: 7.071  # sqrt(50)
    rescale_noise: false
    initial_process_noise: [1.0, 10.0]
    initial_observation_noise: 5.0
  I-RKHS-UKF:
    _target_: torchinv.InverseRKHSUKF
    kappa: 3
    known: []
    use_state: false
    dictionary: {_target_: torchinv.ALD}
    kernel_width: 7.071  # sqrt(50)
    rescale_noise: false
    initial_process_noise: [1.0, 10.0]
    initial_observation_noise: 5.0

claims:
  - says: Both RKHS attackers are less accurate than the EKF.
    checks:
      - rmse(RKHS-EKF) > rmse(EKF)
      - rmse(RKHS-UKF) > rmse(EKF)
  - says: Both are more credible than the EKF.
    checks:
      - off(RKHS-EKF) < off(EKF)
      - off(RKHS-UKF) < off(EKF)
  - says: The RKHS-EKF is overconfident, and the RKHS-UKF underconfident.
    checks:
      - nci(RKHS-EKF) > 0
      - nci(RKHS-UKF) < 0
  - says: The RKHS-UKF beats the RKHS-EKF.
    checks:
      - rmse(RKHS-UKF) < rmse(RKHS-EKF)
  - says: Every inverse RKHS filter beats the I-EKF.
    checks:
      - rmse(I-RKHS-EKF / RKHS-EKF) < rmse(I-EKF / EKF)
      - rmse(I-RKHS-UKF / RKHS-UKF) < rmse(I-EKF / EKF)
      - rmse(I-RKHS-UKF / EKF) < rmse(I-EKF / EKF)
      - rmse(I-RKHS-UKF / RKHS-EKF) < rmse(I-EKF / EKF)
  - says: Against the RKHS-EKF, the I-RKHS-UKF beats the I-RKHS-EKF.
    checks:
      - rmse(I-RKHS-UKF / RKHS-EKF) < rmse(I-RKHS-EKF / RKHS-EKF)
  - says: The RKHS-UKF has a similar NCI in every role.
    checks:
      - nci(I-RKHS-UKF / EKF) ~ nci(RKHS-UKF)
      - nci(I-RKHS-UKF / RKHS-EKF) ~ nci(RKHS-UKF)
      - nci(I-RKHS-UKF / RKHS-UKF) ~ nci(RKHS-UKF)
