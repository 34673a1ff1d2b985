"""The Cobaya components."""
