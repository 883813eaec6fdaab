from graphlib import TopologicalSorter

import grimp


def test_no_files_import_each_other_in_a_circle():
    """Late imports count, and so do those for type checkers, but for the root's public names."""
    graph = grimp.build_graph("torchotfs", cache_dir=None)
    files = graph.find_descendants("torchotfs")
    imports = {name: graph.find_modules_directly_imported_by(name) for name in files}
    # A circle raises an error that names its files.
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("torchotfs.report.rows") < order.index("torchotfs.report.writer")
