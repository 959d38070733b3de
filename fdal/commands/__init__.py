"""The subcommands of `fdal`, one a module, each with `add_arguments(parser)` and `run(arguments)` → exit status.

A module's docstring is its help. It imports Firedrake only inside `run`, so that help works without it.
"""
