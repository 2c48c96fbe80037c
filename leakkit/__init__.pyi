# The public interface.
from . import evaluation as evaluation
from .calibration import Calibration as Calibration, calibrate as calibrate, read_calibration as read_calibration
from .conditioning.checks import Finding as Finding
from .detection import Detection as Detection, detect as detect
from .detection.published.comparison import (
    PressureComparison as PressureComparison,
    compare_pressures as compare_pressures,
)
from .detection.published.experiment import (
    Experiment as Experiment,
    read_experiment as read_experiment,
    run_experiment as run_experiment,
)
from .detection.published.threshold import ThresholdRatios as ThresholdRatios, threshold_ratios as threshold_ratios
from .districts import ZoneRanking as ZoneRanking, zones as zones
from .errors import (
    HydraulicError as HydraulicError,
    LeakkitError as LeakkitError,
    LeakkitWarning as LeakkitWarning,
    NetworkError as NetworkError,
    OptionError as OptionError,
    ScadaError as ScadaError,
)
from .hydraulics import (
    Batch as Batch,
    Comparison as Comparison,
    Leak as Leak,
    Run as Run,
    State as State,
    compare_with_epanet as compare_with_epanet,
    run as run,
    sensitivity as sensitivity,
    solve as solve,
    solve_batch as solve_batch,
)
from .localisation import Location as Location, locate as locate
from .monitoring import Monitoring as Monitoring, monitor as monitor
from .network import Network as Network, load as load
from .placement import Placement as Placement, place as place, score_layout as score_layout
from .planning import Plan as Plan, plan as plan
from .report import write_geojson as write_geojson, write_report as write_report
from .sampling.demands import sample_demands as sample_demands
from .sampling.montecarlo.result import MonteCarlo as MonteCarlo
from .sampling.montecarlo.running import montecarlo as montecarlo
from .scada import Scada as Scada, read_scada as read_scada
from .simulation.changes import Change as Change
from .simulation.result import Simulation as Simulation
from .simulation.simulating import simulate as simulate

__version__: str
