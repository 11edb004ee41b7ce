"""What a run does for files on servers: it downloads them, and keeps its spool small."""
