# Decentralized SGD (Lian et al.): mini-batches, and one round with the neighbours a step.
name: dsgd
step_size: null  # alpha, for an agent's sum over rows; null is a safe one, from a batch's curvature
batch_size: 32  # rows of each agent behind one gradient; null is all
local_steps: 1  # gradients in each step
decay: 0.0  # step t takes alpha / (1 + decay * t)
