"""Fits with error bars."""
