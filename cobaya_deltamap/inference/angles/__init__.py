"""What EB says of the polarization angles, in the parts that keep products between channels.

The likelihoods of BB compare the measured products with a model, whatever made them. So they are
given the products of the channels once these are turned back, and one more term measures the
angles. `eb_weights` weighs the EB of all pairs of channels, `angle_fit` finds the angles that
remove it, and `eb_powers` shows what is left.
"""
