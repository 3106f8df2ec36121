"""The search for rare events that matter to a decision, which importance sampling then draws."""
