# Each pair is linked at random. Stray pieces are then joined to the largest.
name: erdos_renyi
probability: null  # the probability of a link; null is 2 ln(N) / N
