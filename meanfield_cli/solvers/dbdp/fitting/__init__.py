"""This package runs the tests of the paper's section 3.2, which fit networks to known functions.

No PDE is solved here. The functions are in `problems.fit_functions`. `train=paper` follows the
paper's protocol, and `train=fast` adds shortcuts to it. Start reading at `protocol.py`.

    protocol.py     the training loop, and the measurement of the error
    approximant.py  a network together with its test function and its samples
    last_layers.py  the least squares for the last layers, under `train=fast`
"""
