"""The paper's methods: a step's targets, and what is moved to meet them."""
