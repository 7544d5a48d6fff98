# The system's own g and noise family, with these numbers learned.
_target_: torchinv.learned.KnownObservation
_partial_: true
learn: null  # a list, or a mapping to starting values; by default [action_noise]
