# python -m torch_hiso.site study=study.yaml name=north key=north.key data.path=north.csv
defaults:
  - _self_
  - override hydra/job_logging: disabled

study: null  # the study file, which all sites share
name: null  # this site's name in it
key: null  # this site's private key, from keygen
listen: null  # HOST:PORT to listen on; null takes the port of this site's address in the study
fingerprint: null  # the study's, as the dry run prints it; the site refuses any other
dry_run: false  # true prints what would be sent, and connects to nobody
resume: null  # the run folder to go on from; repeat the other overrides
timeout: 1800  # seconds to wait for another site
link_timeout: 30  # seconds before a dead link between two live sites is given up; at most timeout/3
device: auto  # auto (CUDA if there is one), cpu or cuda

# The site refuses to take part if a rule is broken. 0 turns a rule off.
policy:
  min_rows: 10  # the fewest training rows
  min_count: 3  # the fewest people behind a label, a category, a mean, a score, or anything that the study picks out
  max_weights_per_row: 0.33  # the most weights that the model may have for each training row
  max_categories: 12  # the most values of one text column whose names may leave
  min_sites: 3  # the fewest sites that add to a total; with only 2, the other can work out this site's terms
  min_cell: 3  # the fewest people in a cell of an interaction, or a fold, once any one site takes its own away
  columns: all  # or the only columns that a study may read, or learn the names of
  # The most that a study may ask this site to tell of itself. A solver that talks to neighbours also needs points.
  disclose: [rows, scores, intercept]
  ledger: auto  # the record of earlier studies; auto is NAME.ledger beside the key, and null keeps none
  other_members: false  # true consents to a study of these rows with other sites, or another data.by_site, than the ledger has

# This site's file, and how it is written. null leaves a key as the study has it.
data:
  path: null  # a table, a LIBSVM file or arrays
  labels: null  # the file of labels for a .npy matrix
  missing: null  # the marks of a missing cell: a list, or lists by column
  recode: null  # new values by column, such as '{sex:{F:Female,M:Male}}'
  rename: null  # the study's names for columns, such as '{gender:sex}'
  scale: null  # factors by column, such as '{fat:0.01}'
  format: null  # table or libsvm
  encoding: null  # needed for text that is not UTF-8, such as cp1252, cp1251 or gbk
  separator: null  # comma, semicolon, tab, pipe, space or any one character
  decimal: null  # point or comma
  date_order: null  # dmy, mdy or ymd
  header: null  # true or false: whether a row names the columns
  skip_lines: null  # how many lines stand above the header or the first row
  unit_rows: null  # how many rows under the header hold no data
  sheet: null  # a workbook's sheet, by name or by index from 0
  index_base: null  # 0 or 1: a LIBSVM file's first index

hydra:
  run:
    dir: ${run_folder:${oc.select:resume,${typed:resume}}}
  output_subdir: null  # the run writes .hydra itself
  job:
    chdir: false
  help:
    template: |
      Take part in a study as one site, which talks to its neighbours alone, over TLS:

        python -m torch_hiso.site study=study.yaml name=north key=north.key data.path=north.csv

      docs/sites.md has the whole way from keys to a model, and explains the keys:

      $CONFIG
