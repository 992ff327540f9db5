"""Cutting a stack into haloed blocks and mapping a kernel over them."""
