"""How a trial becomes an update.

A supervisor works on a `gridded` trial, through its `drive`. Calling it leads to `executors`, which
finds a compiled contrast by its `key`. That is made by `traced_contrast` and `compiled_contrast`,
and fed by `batch`. The `optimizer` takes the `step`, and `update` joins the two in one loop.
"""
