# The keys that every kind of data shares; this file is not itself a choice. See docs/data.md.
name: base  # the kind of data; choose it with data=NAME

path: null  # data=file: a table, a LIBSVM file, or arrays
paths: []  # data=sites: one file an agent
site: null  # data=file: a column whose values deal the rows to agents, as if each were a site
where: null  # the rows of a table to use, such as 'age >= 50 and sex == "male"'
test_path: null  # data=file or sites: a file of rows to score on
labels: null  # the file of labels for a .npy matrix, or a list with one for each of paths
test_labels: null  # the same for test_path
test_fraction: 0  # the share of each class to hold out and score on
standardize: auto  # auto (tables and bundled sets yes, LIBSVM, arrays and gaussians no), true or false

# Labels
negative: null  # a list of labels that form class 0; all others form class 1
many_classes: false  # true takes labels as classes though they look continuous or like ids
spellings: auto  # labels or categories such as Yes and yes: auto, merge or keep

# A table's columns, by name or by index from 0
target: null  # the label column; null is the last
weights: null  # a column that says how many rows each row stands for
weight_kind: auto  # frequency or sampling; auto is sampling if any weight is not whole
exposure: null  # a column, such as years at risk, whose logarithm is added to the linear predictor
offset: null  # a column that is added to the linear predictor
time: null  # for family=cox: when a row's time at risk ends; target is then the event, 1 or 0
entry: null  # for family=cox: when it starts; null is 0
entry_rule: after  # a row is at risk after its entry, as in R and Stata, or from it, as in statsmodels
cluster: null  # for inference=true: rows of one site that share this column's value are one cluster
use: []  # the only columns to make features of, in the order to report them; [] is all
drop: []  # columns to ignore
text: []  # columns to one-hot encode, whatever they look like
numeric: []  # columns to read as numbers, where any word counts as missing
accept: []  # columns that are right as they were read, in spite of a doubt
reference: null  # the category that others are measured against, such as '{ward:east}'; else the first
# true leaves out each row with a missing cell in a column that is used. null is true with inference.
complete_rows: null
# The marks of a missing cell, in place of the usual ones (?, NA, NaN, NULL, ...): a list for all
# columns, or lists by column, such as '{country:[],chol:[0]}'
missing: null
recode: null  # new values by column, such as '{sex:{F:Female,M:Male}}'
# A site's own recode, missing, rename, scale and any key below, by its file's stem, such as
# '{south:{recode:{outcome:{1:0,2:1}},scale:{fat:0.01},rename:{gender:sex}}}'
by_site: null

# How files are written. auto recognises it from the content.
format: auto  # table or libsvm
encoding: auto  # needed for text that is not UTF-8, such as cp1252, cp1251 or gbk
separator: auto  # comma, semicolon, tab, pipe, space or any one character
decimal: auto  # point or comma
date_order: auto  # dmy, mdy or ymd: how to read a date such as 01/02/2024
header: auto  # true or false: whether a row names the columns
skip_lines: auto  # how many lines stand above the header or the first row
unit_rows: auto  # how many rows under the header hold units or questions, and no data
sheet: null  # a workbook's sheet, by name or by index from 0; null is the only one with a table
index_base: auto  # 0 or 1: a LIBSVM file's first index
