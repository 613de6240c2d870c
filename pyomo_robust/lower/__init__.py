"""The lower level: cases, which follow the local maximisers of H as the decisions move."""
