from .head.model import HeadModel as HeadModel
from .head.tissue import Tissue as Tissue

__version__: str
