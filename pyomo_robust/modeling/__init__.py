"""What users write: components and robustify."""
