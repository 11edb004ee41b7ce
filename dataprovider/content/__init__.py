"""What is in a file: its checksum, its MIME type, its dimensions."""
