# python -m torch_hiso.predict model=RUN/model.npz data.path=FILE output=OUT.csv
defaults:
  - optional hydra/keys: predict  # the structured config, from torch_hiso/base/settings
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: null  # the model.npz of a run
output: null  # the CSV file to write: each row's prediction, then each class's probability
site: null  # if sites had own intercepts or codings: a site's file name less its ending, or average
target: null  # for model=custom: the class or function that builds the module, if it is asked for
keep: null  # columns to copy in front of each prediction, such as [id,visit]

data:
  path: null  # a table, a LIBSVM file or arrays, with or without labels
  labels: null  # the file of labels for a .npy matrix, to score on
  missing: null  # the marks of a missing cell, for all columns or by column; null is as in training
  recode: null  # new values by column, such as '{sex:{F:Female}}', beside those of training
  by_site: null  # this file's own recode, missing, rename or scale, under its stem
  accept: []  # columns that are right as they were read, in spite of a doubt
  # How the file is written. auto recognises it from the content.
  format: auto  # table or libsvm
  encoding: auto  # needed for text that is not UTF-8, such as cp1252, cp1251 or gbk
  separator: auto  # comma, semicolon, tab, pipe, space or any one character
  decimal: auto  # point or comma
  date_order: auto  # dmy, mdy or ymd: how to read a date such as 01/02/2024
  header: auto  # true or false: whether a row names the columns
  skip_lines: auto  # how many lines stand above the header or the first row
  unit_rows: auto  # how many rows under the header hold units or questions, and no data
  sheet: null  # a workbook's sheet, by name or by index from 0; null is the only one with a table
  index_base: auto  # 0 or 1: this LIBSVM file's first index; auto is that of training

hydra:
  # Predicting leaves nothing behind but its output.
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      Predict with a trained model:

        python -m torch_hiso.predict model=RUN/model.npz data.path=FILE output=OUT.csv

      FILE is like the training data, with or without labels. OUT.csv gets a header, then for each
      row its predicted class and each class's probability. docs/model.md explains the keys:

      $CONFIG
