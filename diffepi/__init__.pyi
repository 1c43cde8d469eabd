from .data.cases import read_cases as read_cases
from .data.panel import Panel as Panel
from .data.public import lockdown22 as lockdown22
from .data.public import public_file as public_file
from .errors import InputError as InputError
