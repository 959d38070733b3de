"""A reader for each of the other programs' formats. Each has `read(source) -> Listing`, and runs in an isolated process."""
