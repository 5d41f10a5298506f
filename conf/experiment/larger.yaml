# @package _global_
# The three forms of DHISO on larger problems: digits, MNIST, and 20,000 Gaussian rows.
log_distance: true
max_steps: 1000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: digits,mnist,gaussians_large
      solver: dhiso,dhiso_adaptive,dhiso_qn
