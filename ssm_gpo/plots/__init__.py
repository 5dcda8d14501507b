"""Pictures, drawn from results alone.

Each file is named after its plot. Read `canvas.py` first, which they share.
"""
