"""New processes that share no state with the tests, and need not each import the library."""

import multiprocessing


def fresh_processes():
    """A `multiprocessing` context. Where it can, it forks a server that has done the imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["reducedkf", "distributed"])
    forkserver.ensure_running()  # before Dask can set a list of its own
    return multiprocessing.get_context("forkserver")
