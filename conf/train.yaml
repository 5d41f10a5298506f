# The keys of `python -m torch_hiso.train`. docs/configuration.md says more of each.
defaults:
  - data: digits
  - graph: ring
  - solver: dhiso_qn
  - optional hydra/keys: train  # the structured config, from torch_hiso/base/settings
  - model: linear
  - _self_
  - experiment: null  # a whole study from conf/experiment
  - override hydra/job_logging: disabled

agents: null  # null is 10, or as many as the graph or the sites have
split: iid  # how rows are dealt to agents: iid, sorted (by label) or dirichlet
split_alpha: 0.5  # for dirichlet: smaller is more skewed

# logistic (classes), gaussian (numbers), poisson (counts), cox (times to events), or binomial
# (shares, with their trials in data.weights), which logistic also recognises
family: logistic
# The model's terms, for a table, such as 'ill ~ I(age/10) * sex + C(ward) + bs(bmi, df=4)'
formula: null
l2: 1.0  # the penalty on the weights: the inverse of scikit-learn's C; cv chooses it
# The penalty on the weights' absolute values, which is added to that of l2. Set l2=0 for a pure
# lasso. It needs dhiso_qn or lazy_newton.
l1: 0
cv_folds: 5  # for l2=cv: the parts into which each agent splits its rows
cv_grid: null  # for l2=cv: the values to try; null is ten from 10,000 down to 0.0001
class_weight: null  # null, balanced, or weights by label, such as '{spam:3,ham:1}'
site_intercepts: false  # for data=sites or data.site: true gives each site an intercept of its own
inference: false  # with l2=0: true adds standard errors, p-values and 95% intervals
# With inference=true: model, or robust for the sandwich. null is model, but robust for
# overdispersed counts, clusters or sampling weights.
errors: null

tol: null  # the relative accuracy; null is 1e-6 in float64 and 1e-4 in float32
# null is 3,000 for dhiso_qn, 1,000 for lazy_newton, 300 for tree_newton, 10,000 for tree_lbfgs
# and 20,000 for the others
max_steps: null
seed: 0  # the one source of randomness
init: null  # the model.npz to start from, such as that of yesterday's rows

device: auto  # auto (CUDA if there is one), cpu or cuda
dtype: float64  # float64 or float32
mixed_precision: auto  # auto, true or false: whether to reach float64's accuracy mostly in float32
curvature: auto  # the form of the Hessians: auto, dense, low_rank, shared or diagonal

link_loss: 0  # the probability that a simulated link is down in a round
agent_sleep: 0  # the probability that a simulated agent sits out a round
log_distance: false  # also solve centrally, and log the distance to that optimum
report: true  # false writes no report.html
metric: rounds  # the field of result.json that a sweeper such as Optuna gets back

checkpoint_every: 100  # steps between checkpoints; 0 saves only when interrupted
resume: null  # the folder of the run or sweep to go on from; repeat its other overrides
timeout: 90  # seconds to wait for another process

hydra:
  run:
    dir: ${run_folder:${oc.select:resume,${typed:resume}}}
  output_subdir: null  # the run writes .hydra itself, once its settings are accepted
  job:
    chdir: false
  callbacks:
    sweep_folder:
      _target_: torch_hiso.run.storage.folders.SweepFolderCheck
  help:
    template: |
      Fit a model with agents that talk only to their neighbours in a graph.

        python -m torch_hiso.train data=mnist solver=dhiso max_steps=300
        python -m torch_hiso.train data=file data.path=table.csv data.target=label
        python -m torch_hiso.train --multirun data=wine solver=dhiso_qn,dhiso graph=ring,star

      The keys that most runs need, each set as KEY=VALUE:

        data           a bundled set such as digits (the default) or mnist, or file for your own
        data.path      for data=file: a table, a LIBSVM file or arrays
        data.target    a table's label column; by default its last
        model          linear (the default), mlp for a neural network, or custom for your own module
        solver         the method, from the lists below
        agents         how many agents share the rows; by default 10
        graph          who talks to whom; by default a ring
        split          how rows are dealt to agents: iid (the default), sorted or dirichlet
        l2             the penalty, the inverse of scikit-learn's C; by default 1, and cv chooses it
        max_steps      the most steps to take; a run ends sooner if it converges
        device         auto (CUDA if there is one), cpu or cuda
        hydra.run.dir  the folder for the model, the report and TensorBoard's log

      Solvers:

        dhiso_qn           the default: few steps and few bytes on any size of model, over a tree
        dhiso              the paper's method, with a Newton step at each agent
        dhiso_adaptive     for agents that may only trade with neighbours, or links that fail
        lazy_newton        the fewest rounds, for up to about a thousand weights, over a tree
        custom             your own class: see docs/python.md

      Baselines to compare them with:

        tree_newton        Newton's method over a tree (GLORE), which sends Hessians
        tree_lbfgs         the usual distributed L-BFGS, over a tree
        nrc                Newton-Raphson consensus, which sends Hessians to neighbours
        nrc_robust         nrc for failing links and sleeping agents
        admm               decentralized ADMM: each agent minimises its own cost at every step
        dqm                admm with one Newton step in place of each minimisation
        network_dane       local minimisations, steered by a tracked gradient
        network_giant      local Newton steps on a tracked gradient
        network_newton     Newton steps on a penalised cost, which end only near the optimum
        opapc              first order, accelerated, with Chebyshev mixing
        nids               first order, one round a step
        gradient_tracking  first order, two rounds a step
        dsgd               decentralized SGD: mini-batch steps, mixed with the neighbours' models
        fedavg             federated averaging: local mini-batch steps, averaged over a tree
        choco              CHOCO-SGD: dsgd with compressed messages
        dgd_kia            the paper's DGD1, a gradient flow
        dgd_sign           the paper's DGD2: its method without the Hessians

      Every group, with the options to choose as GROUP=OPTION:

      $APP_CONFIG_GROUPS
      Every key, with its value. docs/configuration.md and docs/data.md explain them.

      $CONFIG
      Hydra's own flags are under --hydra-help.
