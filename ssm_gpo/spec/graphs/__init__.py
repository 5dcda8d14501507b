"""What tracing and compiling both need to know of PyTensor graphs.

Read `questions.py` first.
"""
