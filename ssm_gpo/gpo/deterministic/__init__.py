"""The search for a log-likelihood that has no noise, and has a gradient.

Read `maximise.py` first. It chooses starts (`starts.py`), climbs (`climb.py`), measures the top
(`curvature.py`, `errors.py`), and challenges it (`challengers.py`).
"""
