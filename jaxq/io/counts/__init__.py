"""From the rows of a record of counts to samples of the number present, or of the arrivals."""
