"""The HTTP side of the service: the REST API, the STAC API, the dashboard and the metrics."""
