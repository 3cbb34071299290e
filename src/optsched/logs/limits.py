"""Past these sizes a log is refused."""

MAX_FILE_BYTES = 2**30
# A JSON document is held in memory whole, unlike the formats that have a record a line.
MAX_DOCUMENT_CHARACTERS = 2**28
MAX_LINE_CHARACTERS = 2**20
MAX_NESTING = 20
MAX_COLUMNS = 5000
MAX_VALUES = 3 * 10**7
MAX_RUNS = 1000
