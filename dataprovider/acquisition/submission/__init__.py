"""From a complete product onwards: its SIP, the response, and post-processing."""
