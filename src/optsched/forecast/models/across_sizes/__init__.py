"""The form for runs of different sizes, batches, lengths and factors.

`layout` sets `recursion` up for a table, and `estimation` finds its parameters, from the `priors`.
`residuals` and `curves` model what the recursion leaves, and `stability` where runs diverge.
`backtest` scores the fit on the table's own largest runs.
"""
