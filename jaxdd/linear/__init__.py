"""Static condensation, and direct and iterative solvers for what it leaves. Knows no physics.

A matrix arrives as a sum of dense cell matrices. A *slot* is a row of a cell's matrix. A *family* is the flow
or one scalar: each has its own unit, so errors are measured, and fields are split, by family.
"""
