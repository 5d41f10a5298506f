"""Other people's methods, to compare ours with."""

from torch_hiso.solvers.baselines.admm import Admm
from torch_hiso.solvers.baselines.dgd_kia import DgdKia
from torch_hiso.solvers.baselines.dgd_sign import DgdSign
from torch_hiso.solvers.baselines.dqm import Dqm
from torch_hiso.solvers.baselines.gradient_tracking import GradientTracking
from torch_hiso.solvers.baselines.network_dane import NetworkDane
from torch_hiso.solvers.baselines.network_giant import NetworkGiant
from torch_hiso.solvers.baselines.network_newton import NetworkNewton
from torch_hiso.solvers.baselines.nids import Nids
from torch_hiso.solvers.baselines.nrc import Nrc
from torch_hiso.solvers.baselines.nrc_robust import NrcRobust
from torch_hiso.solvers.baselines.opapc import Opapc
from torch_hiso.solvers.baselines.stochastic.choco import Choco
from torch_hiso.solvers.baselines.stochastic.dsgd import Dsgd
from torch_hiso.solvers.baselines.stochastic.fedavg import FedAvg
from torch_hiso.solvers.baselines.tree_lbfgs import TreeLbfgs
from torch_hiso.solvers.baselines.tree_newton import TreeNewton
from torch_hiso.solvers.solver import Solver

BASELINES: dict[str, type[Solver]] = {
    "nrc": Nrc,
    "nrc_robust": NrcRobust,
    "network_giant": NetworkGiant,
    "network_newton": NetworkNewton,
    "dgd_kia": DgdKia,
    "dgd_sign": DgdSign,
    "gradient_tracking": GradientTracking,
    "nids": Nids,
    "tree_newton": TreeNewton,
    "tree_lbfgs": TreeLbfgs,
    "admm": Admm,
    "dqm": Dqm,
    "network_dane": NetworkDane,
    "opapc": Opapc,
    "dsgd": Dsgd,
    "fedavg": FedAvg,
    "choco": Choco,
}
