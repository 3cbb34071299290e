"""The form for runs of different sizes, batches and lengths.

`estimation` finds the parameters of `recursion`. `residuals` and `curves` model what the recursion
leaves, and `stability` where runs diverge.
"""
