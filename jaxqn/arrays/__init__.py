"""Selecting, indexing, products and pytrees, in the forms that compile well."""
