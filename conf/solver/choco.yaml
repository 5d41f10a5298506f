# CHOCO-SGD (Koloskova, Stich and Jaggi): decentralized SGD with compressed messages.
name: choco
step_size: null  # alpha, for an agent's sum over rows; null is a safe one, from a batch's curvature
batch_size: 32  # rows of each agent behind one gradient; null is all
local_steps: 1  # gradients in each step
decay: 0.0  # step t takes alpha / (1 + decay * t)
compress: top_k  # top_k (the largest entries), sign (one bit each), or bits (random rounding)
fraction: 0.1  # for top_k, the share of the entries that is sent
bits: 4  # for bits, from 2 to 16 for each entry, with its sign
consensus_gain: null  # gamma; null is a safe one for the compression
