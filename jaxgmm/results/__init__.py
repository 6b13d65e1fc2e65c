"""The results that users get: fits, tests, bootstraps and studies, with their labels."""
