"""What eta is made of, a file each."""
