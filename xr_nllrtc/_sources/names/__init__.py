"""What names say: of files, of bands and of sensors. Nothing here opens a file."""
