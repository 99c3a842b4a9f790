"""From a fit and its record to the demand that is to come."""
