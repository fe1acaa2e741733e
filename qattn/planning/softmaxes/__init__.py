"""The softmaxes, one in each file. Each is a :class:`Softmax`, and has a line in ``SOFTMAXES``."""
