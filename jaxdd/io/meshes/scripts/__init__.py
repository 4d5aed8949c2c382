"""Programs that `isolated.py` runs. They do not import jaxdd, so that they start quickly."""
