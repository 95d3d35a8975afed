"""Reads and checks what users pass in, so that mistakes are named where they are made."""
