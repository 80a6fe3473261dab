"""The Celery worker: it supervises jobs and runs each in a child process."""
