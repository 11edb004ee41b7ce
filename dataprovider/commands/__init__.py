"""The work of each command. The command line, the REST API and the dashboard all call it."""
