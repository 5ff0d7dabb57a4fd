from ._bursts import read_bursts as read_bursts
from ._read import read as read
from ._read import read_result as read_result
from ._scans import read_scans as read_scans
from ._write import write as write
