"""The particle filter as machine code, around the stages that the compiler wrote.

Read `filter.py` first, then `loop.py`.
"""
