"""Rows that come after a model was built: other data, a filter that goes on, and a forecast.

Read `with_data.py` first.
"""
