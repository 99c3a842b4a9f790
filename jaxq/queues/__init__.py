"""The queues, their busy periods and their bounds."""
