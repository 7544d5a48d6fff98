# The system's own g and noise family, with these numbers learned.
_target_: torchinv.learned.KnownObservation
_partial_: true
learn: [action_noise]
