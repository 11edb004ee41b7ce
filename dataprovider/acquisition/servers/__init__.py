"""Downloads the files that are on servers, and keeps the spool within its size limit."""
