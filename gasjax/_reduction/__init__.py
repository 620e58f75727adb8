"""The reduction of Ríos-Mercado, Wu, Scott and Boyd, in the order of their paper.

`layout.py` finds the subnetworks and the reduced graph. `base_flows.py` solves for the flows that the loads
fix. `offsets.py` turns those into offsets of potential and intervals of pressure. `supernodes.py` and
`contraction.py` are the sparse forms that the optimiser and the relaxations use.
"""
