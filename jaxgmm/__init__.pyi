from . import datasets as datasets
from . import models as models
from . import plot as plot
from .engine.status import Status as Status
from .errors import CheckpointError as CheckpointError
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import CovarianceError as CovarianceError
from .errors import DataError as DataError
from .errors import DataWarning as DataWarning
from .errors import GMMError as GMMError
from .errors import GMMWarning as GMMWarning
from .errors import IdentificationError as IdentificationError
from .errors import InferenceWarning as InferenceWarning
from .errors import MomentError as MomentError
from .errors import OptionError as OptionError
from .model import GMM as GMM
from .models.linear.single_equation import iv as iv
from .models.monte_carlo import monte_carlo as monte_carlo
from .models.structural.minimum_distance import minimum_distance as minimum_distance
from .problem.covariances import HAC as HAC
from .problem.covariances import Cluster as Cluster
from .problem.covariances import Homoskedastic as Homoskedastic
from .problem.covariances import Robust as Robust
from .problem.moment_function import instrumented as instrumented
from .results.compare import compare as compare
from .results.fit import Fit as Fit

__version__: str
