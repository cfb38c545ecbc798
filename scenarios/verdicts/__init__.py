"""Judging runs against requirements, and the evidence that goes with a verdict."""
