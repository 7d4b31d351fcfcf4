"""When looks happen: gap laws, tokens, and beliefs about being watched."""
