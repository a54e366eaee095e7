"""Problem files, catalogues, request logs, solutions and plans."""
