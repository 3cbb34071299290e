"""`moment_block_kernels` in the paper's terms for momentum, as in `momentum_kernels`."""

from optsched.model import moment_block_kernels
from optsched.model.momentum_kernels import in_papers_terms

LEVELS = moment_block_kernels.LEVELS
advance = in_papers_terms(moment_block_kernels.advance, is_adjoint=False)
adjoint = in_papers_terms(moment_block_kernels.adjoint, is_adjoint=True)
