"""Whole archives: find inputs, plan jobs, execute them, enter them in the ledger, summarise."""

from calnoise.archive.ledger.rows import FileStatus
from calnoise.archive.run import Run, extract, process, summarise

__all__ = ["FileStatus", "Run", "extract", "process", "summarise"]
