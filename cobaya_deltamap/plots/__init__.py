"""Figures. The numerics never import this package."""
