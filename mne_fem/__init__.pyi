from . import datasets as datasets
from . import validation as validation
from . import viz as viz
from .builders.from_file import read_model as read_model
from .builders.from_mesh import make_mesh_model as make_mesh_model
from .builders.from_simnibs import read_simnibs as read_simnibs
from .builders.from_sphere import make_sphere_model as make_sphere_model
from .builders.from_subject import make_subject_model as make_subject_model
from .builders.from_surfaces import make_surface_model as make_surface_model
from .builders.from_volume import make_volume_model as make_volume_model
from .builders.mri.bem import make_bem_model as make_bem_model
from .builders.mri.segmentation import segment_head as segment_head
from .checks.anatomy import Anatomy as Anatomy
from .checks.anatomy import check_anatomy as check_anatomy
from .core.method import DiscontinuousGalerkin as DiscontinuousGalerkin
from .dipole.fit import fit_dipole as fit_dipole
from .dipole.forward import make_forward_dipole as make_forward_dipole
from .forward.coregistration.coregister import coregister as coregister
from .forward.coregistration.placing import place_montage as place_montage
from .forward.electrodes.group import ElectrodeGroup as ElectrodeGroup
from .forward.grid import setup_volume_source_space as setup_volume_source_space
from .forward.provenance.description import describe as describe
from .forward.runs import make_transfers as make_transfers
from .forward.solution import make_forward_solution as make_forward_solution
from .forward.transfer import Transfer as Transfer
from .forward.transfer import make_transfer as make_transfer
from .forward.transfer import read_transfer as read_transfer
from .head.model import HeadModel as HeadModel
from .head.tissue import Tissue as Tissue
from .source_models.localized_subtraction import (
    LocalizedSubtraction as LocalizedSubtraction,
)
from .source_models.multipole import Multipole as Multipole
from .source_models.partial_integration import PartialIntegration as PartialIntegration
from .source_models.projected_subtraction import (
    ProjectedSubtraction as ProjectedSubtraction,
)
from .source_models.subtraction import Subtraction as Subtraction
from .source_models.venant import Venant as Venant
from .subject.make import make_subject as make_subject
from .template.model import make_template_model as make_template_model
from .uncertainty.conductivity.calibration import ConductivityFit as ConductivityFit
from .uncertainty.conductivity.calibration import fit_conductivity as fit_conductivity
from .uncertainty.conductivity.family import ForwardFamily as ForwardFamily
from .uncertainty.conductivity.family import make_forward_family as make_forward_family
from .uncertainty.conductivity.jacobian import (
    make_conductivity_jacobian as make_conductivity_jacobian,
)
from .uncertainty.error.advice import ErrorAdvice as ErrorAdvice
from .uncertainty.error.estimate import ErrorEstimate as ErrorEstimate
from .uncertainty.error.estimate import estimate_error as estimate_error

__version__: str
