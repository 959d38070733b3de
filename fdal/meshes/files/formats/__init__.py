"""Other programs' formats. The reader of each has `read(source) -> Listing`, and runs in an isolated process."""
