"""Optimal control: the schedule with the lowest final loss, and searches built on it."""

from optsched.control.budgets import Allocation, allocate_compute, fewest_steps
from optsched.control.solution import Solution
from optsched.control.solver import solve
from optsched.control.tuning import best_of_family

__all__ = ["Allocation", "Solution", "allocate_compute", "best_of_family", "fewest_steps", "solve"]
