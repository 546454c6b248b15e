"""File formats: from bytes to cells and arrays. What those mean is for `synczsl.inputs` to say.

Read in this order:

1. `cell_grid`: the grid that every table parses to, the profile of a column, and cells as numbers.
2. `table_formats`: the registry of `delimited`, `xlsx`, `parquet` and `json_files`.
3. `containers`: the registry of files of named arrays, with `npy` and `matlab`.

`annotations` makes records of COCO's and Pascal VOC's files, `text` decodes text files, `headings` knows the
usual headings, `word2vec` streams word vectors, and `guards` refuses what is missing, damaged or too large.
"""
