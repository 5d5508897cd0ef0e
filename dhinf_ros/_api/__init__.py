"""The public functions and classes, which docs/python.md describes. `dhinf_ros` gives them their public names."""

from dhinf_ros._api.controller import Controller, load_controller
from dhinf_ros._api.functions import Analysis, analyze, consistency_set, simulate, synthesize, synthesize_from_model
from dhinf_ros._controller.assessment import Assessment
from dhinf_ros._controller.runtime.runner import Runner
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import BadInput, DhinfError, NoCertificate, SolverFailed
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._logs.reading import log_from_arrays, read_log
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
