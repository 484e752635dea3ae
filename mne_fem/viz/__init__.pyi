from .cut import plot_model as plot_model
from .field import plot_dipole_field as plot_dipole_field
from .grid import write_vtu as write_vtu
from .quality import plot_quality as plot_quality
from .report import add_to_report as add_to_report
from .slices import plot_slices as plot_slices
