"""The Processing provider and its algorithms: thin wrappers over `tasks`."""
