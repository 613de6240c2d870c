"""The exact linear or conic counterpart of rows that are affine in the uncertainty."""
