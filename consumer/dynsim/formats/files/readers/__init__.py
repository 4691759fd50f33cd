"""One reader for each format of file. Each gives runs of cells."""
