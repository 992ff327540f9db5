"""From filled arrays back to the form of the user's cube, or to a store's images."""
