"""One fit across runs of different sizes, batches and lengths, and the plans that it supports.

A table becomes runs in `table`, `checks` and `runs`. `course` cuts each run into blocks for
`recursion`, whose parameters `estimation` finds. `residuals` and `curves` model what the recursion
leaves, and `stability` where runs diverge. `result` holds all of that, and `prediction`,
`whole_run` and `suggestion` put it to use.
"""
