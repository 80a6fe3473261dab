"""Datasets, versions, jobs and keys: rows in SQL, and bytes in blob storage."""
