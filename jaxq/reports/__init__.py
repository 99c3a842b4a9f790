"""Output for users: plots, the HTML page of `jaxq report`, and saved files."""
