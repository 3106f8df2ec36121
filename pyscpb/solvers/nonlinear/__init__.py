"""Quadratic, conic and smooth convex stages, solved by PIQP, Clarabel and Ipopt."""
