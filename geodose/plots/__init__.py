"""Every figure that geodose draws."""
