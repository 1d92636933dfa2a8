"""C, Verilog and plain data, from template files."""

from lcmpc_explicit.export.exporter import Export, export_table
from lcmpc_explicit.export.verification import verify_export

__all__ = ["Export", "export_table", "verify_export"]
