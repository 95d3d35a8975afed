"""What makes an emission fast: its layout, its elementary functions, and kernels for channels."""
