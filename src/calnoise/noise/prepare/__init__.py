"""Before any statistic: put scans on a time grid, and screen out what is not noise."""
