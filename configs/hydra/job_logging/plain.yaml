version: 1
disable_existing_loggers: false
formatters:
  plain:
    format: "%(message)s"
  timed:
    format: "%(asctime)s %(levelname)s %(message)s"
handlers:
  console:
    class: synczsl.reporting.progress_bars.AboveBars
    formatter: plain
  file:
    class: logging.FileHandler
    formatter: timed
    encoding: utf-8
    filename: ${hydra.runtime.output_dir}/train.log
    delay: true  # The run may first turn it aside, from the log of a finished run.
root:
  level: WARNING
  handlers: [console, file]
loggers:
  synczsl:
    level: INFO
