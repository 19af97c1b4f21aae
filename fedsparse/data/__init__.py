"""From a file's cells to a table of measurements: headers, codes and doubts."""
