# FedAvg (McMahan et al.): local steps on mini-batches, then one average over the tree.
name: fedavg
step_size: null  # alpha, the paper's rate over an agent's mean number of rows; null is a safe one
batch_size: 32  # rows of each agent behind one gradient; null is all
local_steps: 10  # gradients between two averages
decay: 0.0  # step t takes alpha / (1 + decay * t)
