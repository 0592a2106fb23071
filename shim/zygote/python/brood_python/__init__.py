"""What makes an interpreter a zygote, and each of its forks a freshly started interpreter.

These modules import only what is built into CPython or loaded as it starts. Even `typing` would
cost every job memory, and could be one that the operator's interpreter lacks the right to read.
"""
