# Our extension of DHISO for neighbours only: each link learns a matrix gain. Nothing to tune.
name: dhiso_adaptive
rank: 1  # corrections in each message, beside x: more take fewer rounds and more bytes
bits: 16  # for each entry of x in a message: 8, 16, or 64 to send all numbers unrounded
