"""Works out from a file's first rows which column is what, and says what is in doubt."""
