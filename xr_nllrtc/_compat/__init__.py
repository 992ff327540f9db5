"""What serves only the stores of earlier releases. It is frozen."""
