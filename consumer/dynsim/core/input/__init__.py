"""What callers give: ids, times, columns and matrices, on their way to a batch of events."""
