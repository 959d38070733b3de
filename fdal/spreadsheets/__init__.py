"""CSV files as spreadsheets save them: points to sample, tables of data, and what fdal writes."""
