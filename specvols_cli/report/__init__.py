"""The HTML page of a job."""
