"""Layers and time. The sums take each layer and step as a data set, and the chains are shared.

eta_lij = mu_l + beta'x_lij + a_li + b_lj + sum_k w_lk p_ik q_jk
"""
