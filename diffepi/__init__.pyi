from .data.cases import read_cases as read_cases
from .data.panel import Panel as Panel
from .errors import InputError as InputError
