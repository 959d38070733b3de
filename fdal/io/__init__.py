"""What fdal reads, prints and writes."""
