"""The inside of a table's controllers."""

from lcmpc_explicit.table import catalog_of


def kind_of(table, name, max_bytes=None):
    return catalog_of(table).kind(name, max_bytes)


def compile_export(table, name, folder):
    """The C that was exported to ``folder``, in the place of the law; and its library."""
    kind = kind_of(table, name)
    library = kind.generator().compile(folder, "lcmpc")
    return kind.firmware(library), library
