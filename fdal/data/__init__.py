"""From the data of a Problem to their values on one mesh. docs/architecture.md gives the order of the steps."""
