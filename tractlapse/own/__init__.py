"""What users bring of their own: regions and bundles, and the masks of a tumour or a cavity."""
