# @package _global_
# system=growth selects this file. The task keeps the thesis's gain, so that its figures stay comparable.
sampled_gain: if_possible
