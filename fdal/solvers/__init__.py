"""The outer loop, Newton methods and linear solvers. They report events, and print and write nothing."""
