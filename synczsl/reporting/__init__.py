"""What a user is shown: tables, figures, pages, TensorBoard, and the files of a run. Nothing here trains.

Read `run_folder` first: it writes a finished run, and calls the rest in turn.

- A run: `results` (results.json), `summary`, `figures`, `qualitative` (contact sheets), `board` (TensorBoard)
  and `progress_bars`.
- `synczsl report`: `comparison` groups runs, `report` makes the tables, and `report_plots` the plots.
- `synczsl predict`: `predictions` (table, CSV, JSON) and `page` (HTML).
- `synczsl extract` and `synczsl check`: `feature_export` and `folder_check`.

Every table is made by `tables.render`, and every matplotlib figure is laid out by `canvas.panels`.
"""
